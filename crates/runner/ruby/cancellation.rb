# frozen_string_literal: true

module Posse
  module Host
    # The ways in which a running job that is cancelled can stop by itself, and not come back.
    class Cancellation
      # For Rails.error, to which Rails reports whatever passes through its executor.
      module Unreported
        ruby2_keywords def report(error, *)
          super unless error.is_a?(Cancelled) || (error.is_a?(Exception) && error.cause.is_a?(Cancelled))
        end
      end

      def self.hide_from_rails
        Store::Wrapping.wrap(::ActiveSupport::ErrorReporter, Unreported) if defined?(::ActiveSupport::ErrorReporter)
      end

      # For the methods by which Active Job's continuations and job-iteration ask whether to stop. The job then pushes
      # its continuation, and that push is refused.
      def self.answer_yes(owner, name)
        return if (@answering ||= {})[owner] || !owner.method_defined?(name)

        answer = Module.new { define_method(name) { |*words| !Execution.current&.cancellation.nil? || super(*words) } }
        @answering[owner] = owner.prepend(answer)
      end

      attr_reader :has_stopped_job

      # An iterable job asks whether it is interrupted before each item, and then looks in Redis for why.
      def reach(instance)
        reach_active_job
        return unless defined?(Sidekiq::Job::Iterable) && instance.is_a?(Sidekiq::Job::Iterable)

        cancellation = self
        instance.define_singleton_method(:interrupted?) do
          cancel! if respond_to?(:cancel!) # Before Sidekiq 7.3.3 the job pushes itself, and that push is refused.
          cancellation.stop_job
        end
      end

      def stop_job = (@has_stopped_job = true)

      private

      def reach_active_job
        adapters = (::ActiveJob::QueueAdapters if defined?(::ActiveJob::QueueAdapters))
        is_loaded = adapters&.const_defined?(:SidekiqAdapter) && !adapters.autoload?(:SidekiqAdapter)
        Cancellation.answer_yes(adapters::SidekiqAdapter, :stopping?) if is_loaded
        return unless defined?(::JobIteration::InterruptionAdapters::SidekiqAdapter)

        Cancellation.answer_yes(::JobIteration::InterruptionAdapters::SidekiqAdapter.singleton_class, :call)
      end
    end
  end
end
