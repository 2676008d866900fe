# frozen_string_literal: true

# An app with every kind of hook. Each writes what it was given to the ledger, under Sidekiq and under Posse alike.

require_relative "act"
require "sidekiq/api"

# A job as hooks see it. Times differ from run to run, but for their type, and backtraces from host to host.
def outline(job)
  job.to_h do |key, value|
    next [key, value.class.name] if key.end_with?("_at")

    [key, key == "error_backtrace" ? JSON.parse(Zlib::Inflate.inflate(value.unpack1("m"))).first(2) : value]
  end.sort.to_h
end

def trace(jid, *what)
  Ledger.note("trace", jid: jid, what: what + [Thread.current[:reloading] ? "in the reloader" : "outside it"])
end

def stored(jid) = [Sidekiq::RetrySet, Sidekiq::DeadSet].select { |set| set.new.map(&:value).grep(/"#{jid}"/).any? }

# Server middleware, which does what the job's `tamper` key says.
class Layer
  def initialize(name)
    @name = name
  end

  def call(instance, job, queue)
    trace(job["jid"], "enter", @name, instance.class.name, queue, outline(job), Thread.current[:sidekiq_context])
    job["args"] = [job["tamper"]] if job["tamper"]
    raise Sidekiq::JobRetry.const_get(job["raise"]) if job["raise"]

    yield unless job["skip"]
  ensure
    trace(job["jid"], "leave", @name)
  end
end

# Client middleware, which stamps or cancels.
class Stamp
  def call(job_class, job, queue, _pool)
    trace(job["jid"], "client", job_class.class.name, queue)
    job["stamped"] = true
    yield unless job["cancel"]
  end
end

# Its hooks answer as its second argument says.
class Hooked < Act
  sidekiq_retry_in do |count, error, job|
    trace(error.message, "retry_in", count, job && outline(job))
    { "slow" => 1000.9, "kill" => :kill, "discard" => :discard, "negative" => -5 }.fetch(error.message)
  end

  sidekiq_retries_exhausted do |job, error|
    trace(job["jid"], "exhausted", outline(job), error.message)
    job["epitaph"] = "it tried"
    raise "in the hook" if error.message == "broken"

    :discard if error.message == "unmourned"
  end
end

# Fails before there is an instance.
class Stillborn < Act
  def initialize = super.then { raise "no instance" }
end

if Sidekiq::VERSION >= "7.3"
  # Stops at quiet, and goes on from where it was.
  class Counting
    include Sidekiq::IterableJob

    def build_enumerator(cursor:) = array_enumerator([0, 1, 2, 3], cursor: cursor)

    def each_iteration(item)
      Ledger.note("item", item: item)
      sleep 0.01 until item != 1 || interrupted? || File.exist?("resumed")
    end
  end
end

Sidekiq.configure_server do |config|
  options = Sidekiq::VERSION < "7" ? config.options : config
  options[:reloader] = proc do |&block|
    Thread.current[:reloading] = true
    block.call
  ensure
    Thread.current[:reloading] = false
  end
  config.server_middleware.add(Layer, "outer")
  config.server_middleware.add(Class.new(Layer), "inner")
  config.client_middleware.add(Stamp)
  config.death_handlers << ->(job, error) { trace(job["jid"], "death", outline(job), error.class, stored(job["jid"])) }
  config.error_handlers << lambda do |error, details, *rest|
    job = details[:job] || {}
    trace(job["jid"] || "none", "error", error.class, details.keys, outline(job), rest.size, stored(job["jid"]))
  end
  (%i[startup quiet shutdown exit] & options[:lifecycle_events].keys).product([1, 2]) do |event, number|
    config.on(event) { trace("lifecycle", event, number) }
  end
end
