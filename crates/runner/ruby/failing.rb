# frozen_string_literal: true

module Posse
  module Host
    # The part of an Execution that sees to a run which raises.
    module Failing
      # Sees to the failures that come from outside the job's class, and to those of jobs that are never retried.
      def guard(retrier, json, queue)
        yield
      rescue Exception => e
        raise if @error || handled?(e) || interrupted?(e)

        job = Sidekiq.load_json(json)
        job["retry"] ? retrier.send(SIDEKIQ.retry_method, nil, job, queue, e) : fail_with(e)
        raise Sidekiq::JobRetry::Handled
      end

      # +job+ is the payload as a patch to Sidekiq's retries may have changed it.
      def fail_with(error, instance = nil, job = nil)
        return @error = error if @cancellation

        Thread.handle_interrupt(Execution::UNINTERRUPTED) do
          @error = error
          @mailbox = Queue.new
          failure = Text.failure(error, SIDEKIQ.options[:backtrace_cleaner]).merge(class_retry: class_retry)
          failure[:reaches_job_logger] = !instance.nil? || error.is_a?(StandardError)
          finish({ failed: { failure: failure, has_hooks: true, changes: job && Text.changes(@json, job) } })
          Failure.new(@host.wire, @id, error, instance || @instance).discuss(@mailbox)
        end
      end

      private

      def conclude(error)
        return release if @error
        return if @ended
        return finish(:interrupted) if interrupted?(error)
        return succeed if handled?(error) && (@is_continued || @cancellation&.has_stopped_job)
        return skip(error) if handled?(error)

        fail_with(error)
        release
      end

      def release
        Failure.report(@error, SIDEKIQ.error_context(@job, @json)) unless @error.is_a?(Cancelled)
        return (@is_continued ? finish_continued : finish(:cancelled)) unless @ended

        @host.wire.event(:released, @id)
        nil
      end

      def skip(error)
        @error = error.cause || error
        Failure.report(@error, SIDEKIQ.error_context(@job, @json)) unless SIDEKIQ.silent?(error)
        finish({ skipped: Text.failure(@error, SIDEKIQ.options[:backtrace_cleaner]) })
      end

      def handled?(error) = error.is_a?(Sidekiq::JobRetry::Handled)

      # A library may wrap Sidekiq::Shutdown in an error of its own, so the error's causes are searched too.
      def interrupted?(error)
        @host.interrupting? && Enumerator.produce(error) { |link| link&.cause }.take(100).any?(Sidekiq::Shutdown)
      end

      def class_retry
        Text.plain(@instance.class.get_sidekiq_options["retry"]) if @instance.class.respond_to?(:get_sidekiq_options)
      end
    end
  end
end
