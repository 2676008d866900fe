# frozen_string_literal: true

module Posse
  module Host
    # One run of one job. Sidekiq's processor takes it through the app's job logger, reloader and middleware.
    class Execution
      include Store::Continuation
      include Failing

      INTERRUPTIBLE = { Sidekiq::Shutdown => :immediate, Timeout => :immediate, Cancelled => :immediate }.freeze
      UNINTERRUPTED = { Sidekiq::Shutdown => :never, Timeout => :never, Cancelled => :never }.freeze
      # A job that was pushed with no daemon up has these in seconds, which gems do not expect under Sidekiq 8.
      IN_MILLISECONDS = (Host.sidekiq_since?("8.0.0") ? %w[created_at enqueued_at] : []).freeze

      def self.of(thread) = thread.thread_variable_get(:posse_execution)

      def self.current = of(Thread.current)

      def self.current=(execution)
        Thread.current.thread_variable_set(:posse_execution, execution)
      end

      attr_reader :id, :job, :mailbox, :cancellation
      attr_writer :aborted

      # With a +failure+, the job fails with that error in place of running.
      def initialize(host, seat, task, began)
        @host = host
        @processor = seat.processor
        @cpu = seat.cpu
        @id, _start_by, @queue, @json, @failure = task
        @began = began
        @cpu.start(began)
        @job = @instance = @error = @ended = @aborted = @cancellation = nil
        @is_continued = @has_performed = @is_expired = nil
      end

      # Returns a plain success as Wire#done takes it, for the caller to send. Any other ending has been sent.
      def call(shortcut)
        work = @processor.instance_variable_set(:@job, SIDEKIQ.unit_of_work(@processor, @queue, @json))
        Thread.handle_interrupt(INTERRUPTIBLE) do
          shortcut ? cut_through(shortcut, work) : @processor.send(:process, work)
        end
        @error ? release : succeed
      rescue Exception => e
        conclude(e)
      ensure
        @processor.instance_variable_set(:@job, nil)
      end

      def process(work)
        return unless parse(work.job)

        @host.begin_run
        @processor.send(:dispatch, @job, @queue, work.job) do |instance|
          begin_with(instance)
          SIDEKIQ.server_middleware(@processor).invoke(instance, @job, @queue) do
            performing { @processor.send(:execute_job, instance, @job["args"]) }
          end
        end
      end

      # As Sidekiq's processor describes a running job.
      def work_state = { queue: @queue, payload: @json, run_at: Time.now.to_i - ((Host.micros - @began) / 1_000_000) }

      # From now on a failure is neither retried nor told to the class's hooks. It may be called on any thread.
      def cancel = (@cancellation ||= Cancellation.new).reach(@instance)

      # A push from a failure's hooks is a new job, because the pool has the failed job's fate by then.
      def continued_by?(item) = !@error && !@ended && @host.wire.ours? && super

      # An expired job is here only for the middleware, and then ends as a cancelled one does.
      # A child that the job has forked ends here, before any middleware can take its return for the job's.
      def performing = @host.wire.ending_forks { super unless @is_expired }

      # A cancelled job is not continued.
      def continue(item) = @cancellation ? @cancellation.stop_job.then { nil } : super

      # Whether the job is here only for its hooks, and its failure is in the log already.
      def replayed? = !@failure.nil?

      def ends_thread? = @aborted || !@error.nil?

      # The thread is being killed, by Thread.exit or the like.
      def abandon
        return @host.wire.event(:released, @id) if @ended

        failure = { class: "Posse::ThreadKilled", message: "the job's thread was killed", class_retry: class_retry }
        finish({ failed: { failure: failure, has_hooks: false } })
      end

      private

      def cut_through(shortcut, work)
        return unless parse(@json)
        return @processor.send(:process, work) unless shortcut.takes?(@job)

        @host.begin_run
        shortcut.run(self, @queue, @json) { |instance| begin_with(instance) }
      end

      def begin_with(instance)
        @instance = instance
        @cancellation&.reach(instance)
        @host.describe(@job["wrapped"] || @job["class"], instance.class)
        raise Failure.exception(@failure) if @failure
      end

      def parse(json)
        @job = Sidekiq.load_json(json)
        (@cancellation ||= Cancellation.new).stop_job if (@is_expired = @job.delete("posse_expired"))
        IN_MILLISECONDS.each do |key|
          time = @job[key]
          @job[key] = (time * 1000).to_i if time.is_a?(Float) && time >= 0 && time < 1e11
        end
        @job
      rescue JSON::JSONError, EncodingError
        finish(:unreadable)
      end

      def succeed
        return if @ended
        return finish_continued if @is_continued
        # A job that has rescued Posse::Cancelled and returned has not done its work.
        return finish(:cancelled) if @cancellation && (@cancellation.has_stopped_job || @aborted)

        fields = @host.log_fields(@job)
        return finish(:done, fields) if fields

        @ended = true
        measure
      end

      def finish_continued = finish(:continued, { **@host.log_fields(@job).to_h, "continued" => true })

      def finish(ending, fields = @host.log_fields(@job))
        _, micros, cpu_micros = measure
        @host.wire.event(:ended, id: @id, ending: ending, micros: micros, cpu_micros: cpu_micros, fields: fields)
        @ended = true
        nil
      end

      def measure
        now = Host.micros
        [@id, now - @began, @cpu.stop(now, now - @began)]
      end
    end
  end
end
