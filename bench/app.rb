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

# Waits for longer, as a job that calls another service does.
class Wait < Noop
  def perform = sleep(0.05)
end

# Computes for a few milliseconds.
class Compute < Noop
  def perform(rounds = 100_000) = rounds.times.sum
end

# Needs about 30 threads to keep Ruby busy.
class Blend < Compute
  def perform = super(25_000).then { sleep(0.03) }
end

# Collects all garbage, once in each process. It then keeps its thread, so that the others get such jobs too.
class Collect < Noop
  LOCK = Mutex.new

  def perform
    LOCK.synchronize do
      3.times { GC.start } unless File.exist?("collected-#{Process.pid}")
      File.write("collected-#{Process.pid}", "")
    end
    sleep 0.05 until File.exist?("measured")
  end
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

# Client middleware of the usual kind, which adds some context.
class Stamp
  def call(_class, job, _queue, _pool)
    job["request_id"] ||= "none"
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
  config.client_middleware.add(Stamp) if ENV["BENCH_STAMP"]
  config[:poll_interval_average] = 1 if ENV["BENCH_DUE"]
  if ENV["BENCH_GITLAB_FETCHER"]
    require "sidekiq-reliable-fetch"
    Redis.silence_deprecations = true
    config.options[:semi_reliable_fetch] = true
    Sidekiq::ReliableFetch.setup_reliable_fetch!(config)
  end
end
