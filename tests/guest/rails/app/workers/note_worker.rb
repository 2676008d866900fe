# frozen_string_literal: true

# Leaves a file in the working directory.
class NoteWorker
  include Sidekiq::Worker

  def perform(name) = File.write(name, Rails.env)
end
