# frozen_string_literal: true

require_relative "act"

# The job of the chaos test. It is retried soon, and however often Redis fails it.
class Chaos < Act
  sidekiq_options retry: 1000
  sidekiq_retry_in { 1 }

  private

  def do_fail_once
    return if File.exist?("#{jid}.failed")

    File.write("#{jid}.failed", "")
    raise "once"
  end

  def do_breed = Ledger.note("enqueue", jid: Chaos.perform_async("lock"), parent: jid)
end
