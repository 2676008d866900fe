# frozen_string_literal: true

require_relative "../../clients/ruby/lib/posse/sidekiq_batch"

# Notes each event of a batch.
class Told
  %w[complete success death finish].each do |event|
    define_method(:"on_#{event}") do |status, options|
      Ledger.note("told", what: "#{options["name"]} #{event}", counts: [status.total, status.pending, status.failures])
    end
  end

  # The next step of a workflow.
  def go_on(status, _options) = Sidekiq::Batch.new(status.parent_bid).jobs { told("second") { Act.perform_async } }
end

# Makes a batch that tells of every event, and gives its id.
def told(name, &block)
  batch = Sidekiq::Batch.new
  batch.description = name
  %i[complete success death finish].each { |event| batch.on(event, Told, "name" => name) }
  batch.tap { batch.jobs(&block) }.bid
end

# The steps that a member may take.
class Act
  private

  def do_add(step) = batch.jobs { Act.perform_async(step) }

  def do_add_from_threads = Array.new(2) { Thread.new { batch.jobs { Act.perform_async } } }.each(&:join)

  # Its first run is killed with a part of the child stored.
  def do_fan_out
    batch.jobs do
      Sidekiq::Batch.new.jobs { 700.times { |number| number == 600 ? do_once("kill") : Noop.perform_async } }
    end
  end

  def do_swallow
    sleep
  rescue Exception
    nil
  end

  def do_validity = Ledger.note("validity", is_valid: valid_within_batch?)
end
