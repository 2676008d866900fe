# frozen_string_literal: true

require_relative "../../clients/ruby/lib/posse"

Posse.install

# Carries out one case of tests/batch_cases.json with the gem, as batch_clients.rs does with the Rust client.
module BatchCase
  # A member.
  class Row
    include Posse::Worker
    sidekiq_options queue: "rows"
  end

  # A member that has twins.
  class Unique < Row
    idempotent!
    deduplicate :until_executed
  end

  # Gives the error's message, if there is one.
  def self.run(settings, steps)
    batch = Posse::Batch.new
    settings.each { |name, value| batch.public_send("#{name}=", value) }
    batch.enqueue_on(:success, "Noop")
    catch(:leave) { fill(batch, steps) }
    nil
  rescue StandardError => e
    e.message
  end

  def self.fill(batch, steps) = batch.jobs { steps.each { |step| take(step) } }

  def self.take(step)
    case step
    when Array then fill(Posse::Batch.new, step)
    when Integer then step.times { Row.perform_async }
    when "job" then Row.perform_async
    when "scheduled" then Row.perform_in(600)
    when "unique" then Unique.perform_async
    else throw :leave
    end
  end
end
