# frozen_string_literal: true

module Posse
  module Host
    # One run of one job, inside the app's reloader and server middleware.
    class Execution
      INTERRUPTIBLE = { Sidekiq::Shutdown => :immediate, Timeout => :immediate }.freeze
      UNINTERRUPTED = { Sidekiq::Shutdown => :never, Timeout => :never }.freeze

      def self.current = Thread.current.thread_variable_get(:posse_execution)

      def self.micros(clock = Process::CLOCK_MONOTONIC) = Process.clock_gettime(clock, :microsecond)

      attr_reader :id, :job, :mailbox
      attr_writer :aborted

      # With a +failure+, the job fails with that error in place of running.
      def initialize(host, task, began)
        @host = host
        @id, _start_by, @queue, @json, @failure = task
        @began = began
        @cpu_began = Execution.micros(Process::CLOCK_THREAD_CPUTIME_ID)
        @job = @instance = @error = @ended = @aborted = nil
      end

      # Returns the frame of a plain success, for the caller to send. Any other ending has been sent.
      def call
        return finish(:unreadable) unless parse

        Thread.handle_interrupt(INTERRUPTIBLE) do
          @host.job_logger.prepare(@job) { @host.reloader.call { perform } }
        end
        @error ? release : succeed
      rescue Exception => e
        conclude(e)
      end

      def ends_thread? = @aborted || !@error.nil?

      # The thread is being killed, by Thread.exit or the like.
      def abandon
        return @host.wire.event(:released, @id) if @ended

        failure = { class: "Posse::ThreadKilled", message: "the job's thread was killed", class_retry: class_retry }
        finish({ failed: { failure: failure, has_hooks: false } })
      end

      private

      def parse
        @job = Sidekiq.load_json(@json)
        @retry = @job["retry"]
        true
      rescue JSON::JSONError, EncodingError
        false
      end

      def perform
        job_class = Object.const_get(@job["class"])
        @host.describe(@job["wrapped"] || @job["class"], job_class)
        @instance = job_class.new
        @instance.jid = @job["jid"]
        @instance._context = @host.lifecycle if @instance.respond_to?(:_context=)
        invoke
      end

      # As in Sidekiq, the class's retry hooks run here, where the reloader still holds its database connection.
      def invoke
        raise Failure.exception(@failure) if @failure

        @host.middleware.invoke(@instance, @job, @queue) { @instance.perform(*@job["args"]) }
      rescue Exception => e
        raise if handled?(e) || interrupted?(e) || !(@retry.nil? ? class_retry : @retry)

        Thread.handle_interrupt(UNINTERRUPTED) { fail_with(e) }
        raise Sidekiq::JobRetry::Handled
      end

      def succeed
        fields = @host.log_fields(@job)
        return finish(:done, fields) if fields

        @ended = true
        @host.wire.done_frame(@id, micros, cpu_micros)
      end

      def conclude(error)
        return release if @error
        return finish(:interrupted) if interrupted?(error)
        return skip(error) if handled?(error)

        fail_with(error)
        release
      end

      def fail_with(error)
        @error = error
        @mailbox = Queue.new
        failure = Text.failure(error, SIDEKIQ.options[:backtrace_cleaner]).merge(class_retry: class_retry)
        finish({ failed: { failure: failure, has_hooks: true } })
        Failure.new(@host.wire, @id, error, @instance).discuss(@mailbox)
      end

      def release
        Failure.report(@error, SIDEKIQ.error_context(@job, @json))
        @host.wire.event(:released, @id)
        nil
      end

      def skip(error)
        @error = error.cause || error
        Failure.report(@error, SIDEKIQ.error_context(@job, @json)) unless SIDEKIQ.silent?(error)
        finish({ skipped: Text.failure(@error, SIDEKIQ.options[:backtrace_cleaner]) })
      end

      def finish(ending, fields = @job && @host.log_fields(@job))
        @host.wire.event(:ended, id: @id, ending: ending, micros: micros, cpu_micros: cpu_micros, fields: fields)
        @ended = true
        nil
      end

      def handled?(error) = error.is_a?(Sidekiq::JobRetry::Handled)

      # Libraries wrap the errors that pass through them, so the causes count too.
      def interrupted?(error)
        @host.interrupting? && Enumerator.produce(error) { |link| link&.cause }.take(100).any?(Sidekiq::Shutdown)
      end

      def class_retry
        Text.plain(@instance.class.get_sidekiq_options["retry"]) if @instance.class.respond_to?(:get_sidekiq_options)
      end

      def micros = Execution.micros - @began

      def cpu_micros = Execution.micros(Process::CLOCK_THREAD_CPUTIME_ID) - @cpu_began
    end
  end
end
