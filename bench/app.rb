# frozen_string_literal: true

# The benchmark's jobs. Sidekiq and Posse both load this, alone or as an initializer of the Rails test app.

require "json"
require "sidekiq"
require "zlib"

# Does nothing.
class Noop
  include Sidekiq::Worker

  def perform(*); end
end

# Waits, as a job that calls a database does.
class Nap < Noop
  def perform = sleep(0.01)
end

# Notes how long ago it was pushed.
class Stopwatch < Noop
  def perform(pushed)
    File.write("latencies", "#{Process.clock_gettime(Process::CLOCK_MONOTONIC) - pushed}\n", mode: "a")
  end
end

# What GitLab's middleware does for a compressed job. Under Posse it finds nothing to do.
class Inflate
  def call(_instance, job, _queue)
    job["args"] = JSON.parse(Zlib::Inflate.inflate(job["args"].first.unpack1("m"))) if job.delete("compressed")
    yield
  end
end

if defined?(ActiveJob::Base)
  # Does nothing, through Active Job.
  class NoopJob < ActiveJob::Base
    def perform; end
  end
end

Sidekiq.configure_server do |config|
  config.logger.formatter = Sidekiq::Logger::Formatters::JSON.new
  config.server_middleware.add(Inflate) if ENV["BENCH_INFLATE"]
  if ENV["BENCH_GITLAB_FETCHER"]
    require "sidekiq-reliable-fetch"
    Redis.silence_deprecations = true
    config.options[:semi_reliable_fetch] = true
    Sidekiq::ReliableFetch.setup_reliable_fetch!(config)
  end
end
