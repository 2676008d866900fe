# frozen_string_literal: true

require "net/http"

# The part of Trials that times the dashboard.
module PageTrials
  RETRIES = <<~LUA
    for n = 0, 499 do redis.call('SADD', 'queues', 'q' .. n) end
    for n = 1, ARGV[1] do
      redis.call('ZADD', 'retry', 9e9 + n, string.format('{"jid":"r%d","class":"C%d","args":[],"error_class":"E%d"}', n, n % 20, n % 3))
    end
  LUA
  PAGES = ["", "queues", "queue?name=q1", "classes", "jobs", "jobs?place=retry", "jobs?class=None", "job?jid=none",
           "failures", "processes", "batches", "schedule"].freeze

  # The slowest page in milliseconds, over this many jobs in 500 queues and a tenth as many in `retry`.
  def pages(jobs)
    stage(payload("Noop"), jobs, 500, 0)
    @redis.eval(Trials::RELEASE, argv: [500])
    @redis.eval(RETRIES, argv: [jobs / 10])
    @redis.call("SLOWLOG", "RESET")
    { page_ms: @lab.dashboard { |site| PAGES.map { |page| time_page("#{site}/#{page}") }.max }, slow_ms: slowest }
  end

  private

  def time_page(address)
    began = Lab.now
    Net::HTTP.get_response(URI(address)).value
    (Lab.now - began) * 1000
  end
end
