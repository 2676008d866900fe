# frozen_string_literal: true

require "json"

# An account of what jobs did, kept in a file so that it depends on neither Redis nor Posse.
module Ledger
  def self.note(event, **details)
    now = Process.clock_gettime(Process::CLOCK_REALTIME)
    entry = { event: event, pid: Process.pid, pool: ENV.fetch("SIDEKIQ_WORKER_ID", nil), at: now, **details }
    File.write("ledger.jsonl", "#{JSON.generate(entry)}\n", mode: "a")
  end
end
