# frozen_string_literal: true

require_relative "../../clients/ruby/lib/posse/sidekiq_batch"

Posse.install(size_limiter: { threshold: 5000 })

# A job for each way in which an app pushes "the same job" again. Each job runs in two parts, and waits for `go`
# after the first part. The arguments are a tenant, a name for the ledger, and any padding.
module Ways
  # What every way shares.
  module Parts
    def self.included(job_class)
      job_class.include(Posse::Worker)
      job_class.sidekiq_options(queue: "default")
      job_class.idempotent!
      job_class.deduplicate(:until_executed)
    end

    # Does the first part and yields, or else does the second.
    def self.work(name)
      return second(name) if File.exist?("#{name}.began")

      File.write("#{name}.began", "")
      Ledger.note("first", name: name)
      sleep 0.01 until File.exist?("go")
      yield
    end

    def self.second(name)
      Ledger.note("second", name: name)
      sleep 0.01 while File.exist?("hold")
    end
  end

  # A job that only keeps a thread.
  class Rival
    include Sidekiq::Worker

    def perform(_tenant) = Ledger.note("rival").then { sleep 0.01 until File.exist?("leave") }
  end

  # Sidekiq's own retry.
  class Retry
    include Parts

    def perform(_tenant, name, *) = Parts.work(name) { raise IOError }
  end

  # A job whose runner is killed.
  class Crash
    include Parts

    def perform(_tenant, name, *) = Parts.work(name) { sleep }
  end

  # A job that a stop interrupts.
  class Stop < Crash; end

  # Middleware pushes the job's own payload, and does not call it.
  class PutOff < Crash; end

  # Middleware pushes a new job of the same class and arguments, and does not call it.
  class PutOffAnew < Crash; end

  # The same, after the job has raised.
  class Rescued < Retry; end

  # The middleware of those three.
  class Postponer
    def call(instance, job, _queue)
      _, name = job["args"]
      again = -> { instance.class.perform_in(0.1, *job["args"]) }
      case instance
      when PutOff then Parts.work(name) { Sidekiq::Client.push(job.merge("at" => Time.now.to_f + 0.1)) }
      when PutOffAnew then Parts.work(name, &again)
      else yield
      end
    rescue IOError
      instance.is_a?(Rescued) ? again.call : raise
    end
  end

  # Active Job's `retry_on`.
  class RetryOn < ActiveJob::Base
    include Parts
    retry_on IOError, wait: 0.1.seconds

    def perform(_tenant, name, *) = Parts.work(name) { raise IOError }
  end

  # Active Job's `retry_job`.
  class RetryJob < ActiveJob::Base
    include Parts

    def perform(_tenant, name, *) = Parts.work(name) { retry_job }
  end

  # As under job-iteration: the job returns early, and pushes itself afterwards with its cursor.
  class JobIteration < ActiveJob::Base
    include Parts
    after_perform { retry_job if @cursor }

    def serialize = super.merge("cursor_position" => @cursor)

    def perform(_tenant, name, *) = Parts.work(name) { @cursor = 1 }
  end

  # As in a continuation of Rails 8.1: a checkpoint raises, and a callback schedules the rest.
  class Continuation < ActiveJob::Base
    include Parts
    Interrupt = Class.new(Exception) # rubocop:disable Lint/InheritException

    around_perform do |job, block|
      block.call
    rescue Interrupt
      job.retry_job(wait: 0.1.seconds)
    end

    def perform(_tenant, name, *) = Parts.work(name) { raise Interrupt }
  end

  if defined?(Sidekiq::IterableJob)
    # Sidekiq interrupts it before its second item, once its process is quiet.
    class Iteration
      include Parts
      include Sidekiq::IterableJob

      def build_enumerator(*, cursor:) = array_enumerator([1, 2], cursor: cursor)

      def each_iteration(_item, _tenant, name, *) = Parts.work(name) { sleep 0.01 until interrupted? }
    end
  end

  # Gives the job's id as the app would know it, or nil if the job was dropped for a twin.
  def self.push(way, name, padding)
    job_class = const_get(way)
    arguments = ["acme", name, "x" * padding]
    Posse.with_context(user: "acme") do
      next job_class.perform_async(*arguments) unless job_class < ActiveJob::Base

      job_class.perform_later(*arguments).provider_job_id
    end
  end

  # The same as the only member of a new batch. Gives the batch's id too.
  def self.push_in_batch(...)
    batch = Sidekiq::Batch.new
    jid = nil
    batch.jobs { jid = push(...) }
    { bid: batch.bid, jid: jid }
  end
end

Sidekiq.configure_server do |config|
  (Sidekiq::VERSION < "7" ? config.options : config)[:poll_interval_average] = 0.2
  config.server_middleware { |chain| chain.add(Ways::Postponer) }
end
