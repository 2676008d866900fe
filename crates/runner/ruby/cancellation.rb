# frozen_string_literal: true

module Posse
  module Host
    # The ways in which a running job that is cancelled can stop by itself, and not come back.
    class Cancellation
      attr_reader :has_stopped_job

      # An iterable job asks whether it is interrupted before each item, and then looks in Redis for why.
      def reach(instance)
        return unless defined?(Sidekiq::Job::Iterable) && instance.is_a?(Sidekiq::Job::Iterable)

        stopped = -> { @has_stopped_job = true }
        instance.define_singleton_method(:interrupted?) do
          cancel! if respond_to?(:cancel!)
          stopped.call
        end
        instance.define_singleton_method(:reenqueue_iteration_job) { nil } # Before 7.3.3 there is no `cancel!`.
      end

      # Whether a push is Active Job's retry of the running job, which would have a new jid.
      def stops?(pushed, running)
        ids = [pushed, running].map do |job|
          job["args"].first["job_id"] if job["wrapped"] && job["args"].first.is_a?(Hash)
        end
        ids.first && ids.first == ids.last && (@has_stopped_job = true)
      end
    end
  end
end
