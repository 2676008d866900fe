# frozen_string_literal: true

module Posse
  module Host
    # The threads of one capsule. Each is that of one of Sidekiq's processors, and takes its jobs from the pool.
    #
    # Only one thread can run Ruby at a time, so waking twenty for a batch of short jobs would only make them queue for
    # the lock. One is woken, and each thread that takes a job wakes one more if jobs remain. That one gets its turn
    # when the first blocks, and not at all if the first finishes the batch.
    class Threads
      # What one thread works with.
      Seat = Struct.new(:processor, :tid, :shortcut, :cpu)
      # Ruby has no memory fence, so a start gets this many microseconds to reach the pool before its deadline.
      MARGIN = 1000

      # Shared without a lock: Array#<< and Array#shift are atomic.
      attr_reader :tasks

      def initialize(host, manager)
        @host = host
        @manager = manager
        @tasks = []
        @threads = {}.compare_by_identity
        @lock = Mutex.new
        @bell = Queue.new
        @ringing = @exiting = false
        manager.workers.each { |processor| adopt(processor) }
      end

      def wake
        return if @ringing || @tasks.empty?

        @ringing = true
        @bell << true
      end

      # Each running job's execution, by thread.
      def running
        @lock.synchronize { @threads.values }.to_h { |thread| [thread, Execution.of(thread)] }.compact
      end

      def interrupt
        @tasks.clear
        running.each_key { |thread| thread.raise(Sidekiq::Shutdown) }
      end

      # The job is marked first, so a thread that is still found running it will take no other.
      def abort(id, error)
        thread, execution = running.find { |_, candidate| candidate.id == id }
        return unless execution

        execution.aborted = true
        thread.raise(error) if Execution.of(thread).equal?(execution)
      end

      # Ruby kills every thread as it exits, which is no fault of their jobs.
      def exiting! = (@exiting = true)

      private

      # ---- In place of Sidekiq's own methods

      # It returns after a failure or an abort. As in Sidekiq, the thread is then replaced, with its thread-locals.
      def work(processor)
        @lock.synchronize { @threads[processor] = Thread.current }
        parts(processor).each { |part| part.instance_variable_set(:@posse_thread, Thread.current) }
        SIDEKIQ.enter_thread(processor)
        seat = Seat.new(processor, processor.tid.to_i(36), Shortcut.for(processor), CpuClock.new)
        Thread.handle_interrupt(Execution::UNINTERRUPTED) { take_tasks(seat) }
      rescue Timeout, Cancelled, Sidekiq::Shutdown
        nil # It came as the job was ending.
      ensure
        Execution.current&.abandon unless @exiting
        replace(processor) unless @exiting
      end

      def process(processor, work) = execution_of(processor).process(work)

      def guard(retrier, json, queue, &block) = execution_of(retrier).guard(retrier, json, queue, &block)

      def fail_job(retrier, instance, job, _queue, error) = execution_of(retrier).fail_with(error, instance, job)

      # Only a patch can get here, by a loop of its own, and it must not take a job that the pool knows nothing of.
      def work_instead(processor)
        work(processor)
        Thread.exit
      end

      # ----

      # A patch may have handed the job on to another thread.
      def execution_of(part)
        Execution.current = Execution.of(part.instance_variable_get(:@posse_thread))
      end

      def adopt(processor)
        parts(processor).each { |part| Seams.attach(part, self) }
        @host.logging.silence(processor.instance_variable_get(:@job_logger))
        processor
      end

      def parts(processor) = [processor, processor.instance_variable_get(:@retrier)]

      # The set is swapped, not changed, since Sidekiq may be walking through it.
      def replace(processor)
        fresh = adopt(SIDEKIQ.processor_for(@manager))
        @lock.synchronize do
          @threads.delete(processor)
          @manager.instance_variable_set(:@workers, @manager.workers - [processor] + [fresh])
        end
        fresh.terminate if @manager.stopped?
        fresh.start
      end

      def take_tasks(seat)
        done = nil
        until done == :last
          task = @tasks.shift
          done = task ? run(seat, task, done) : wait(seat, done)
        end
      end

      def wait(seat, done)
        @host.wire.done(done) if done
        seat.cpu.sleep
        @bell.pop
        @ringing = false
        nil
      end

      # +done+ is this thread's last success, if the pool has yet to hear of it. Returns the same for this job.
      def run(seat, task, done)
        wake
        id = task[0]
        start_by = task[1] - MARGIN
        return done if Host.micros >= start_by

        began = @host.wire.started(id, seat.tid, done)
        return decline(id) if began >= start_by || @host.lifecycle.refuses_jobs?

        execute(Execution.new(@host, seat, task, began), seat.shortcut)
      end

      def execute(execution, shortcut)
        Execution.current = execution
        done = execution.call(shortcut)
        Execution.current = nil
        return done unless execution.ends_thread?

        @host.wire.done(done) if done
        :last
      end

      def decline(id)
        @host.wire.event(:ended, id: id, ending: :declined, micros: 0, cpu_micros: 0)
        nil
      end
    end
  end
end
