# frozen_string_literal: true

require_relative "deduplication"
require_relative "store"

module Posse
  # One run of a job under plain Sidekiq. It sees to the job's batch and lock, as a Posse pool would.
  class Run
    include Store::Continuation

    # The first server middleware.
    class Outermost
      def call(_instance, job, _queue, &block) = Run.new(job).call(&block)
    end

    # The last.
    class Innermost
      def call(_instance, _job, _queue, &block) = Run.current ? Run.current.performing(&block) : yield
    end

    class << self
      def of(thread) = thread.thread_variable_get(:posse_run)

      def current = of(Thread.current)

      def install(config)
        Store::Continuation.install { current }
        config.server_middleware do |chain|
          chain.prepend(Outermost)
          chain.add(Innermost)
        end
        config.death_handlers.unshift(->(job, _error) { new(job).die })
      end

      # The payload of the job that a thread is running, under Posse or under plain Sidekiq.
      def job_of(thread) = (Posse.hosted? ? Host::Execution.of(thread) : of(thread))&.job
    end

    attr_reader :job

    def initialize(job)
      @job = job
      @is_unique = job[Deduplication::KEY].is_a?(Hash)
    end

    def call(&block)
      outer = Run.current
      Thread.current.thread_variable_set(:posse_run, self)
      Deduplication.unlock(job) if @is_unique && job[Deduplication::KEY]["until"] == "executing"
      settling(&block)
    ensure
      Thread.current.thread_variable_set(:posse_run, outer)
    end

    def die
      Deduplication.unlock(job) if @is_unique
      Batch::Member.tally(job, "dead")
    end

    private

    def settling
      result = yield
    rescue Exception => e
      is_cut_short = [e, e.cause].any?(Sidekiq::Shutdown) || (continued? && e.is_a?(Sidekiq::JobRetry::Handled))
      Batch::Member.tally(job, "retrying") unless is_cut_short
      keep_lock
      raise
    else
      continued? ? keep_lock : succeed
      result
    end

    def keep_lock = (Deduplication.renew(job) if @is_unique)

    def succeed
      Deduplication.unlock(job, Deduplication.successor(job)) if @is_unique
      Batch::Member.tally(job, "succeeded")
    end
  end
end
