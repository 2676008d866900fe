# frozen_string_literal: true

module Posse
  module Host
    # The threads that run jobs.
    #
    # Only one thread can run Ruby at a time, so waking twenty for a batch of short jobs would only make them queue for
    # the lock. One is woken, and each thread that takes a job wakes one more if jobs remain. That one gets its turn
    # when the first blocks, and not at all if the first finishes the batch.
    class Threads
      # Shared without a lock: Array#<< and Array#shift are atomic.
      attr_reader :tasks

      def initialize(host)
        @host = host
        @tasks = []
        @threads = {}
        @bell = Queue.new
        @ringing = false
        @exiting = false
      end

      def start(count) = count.times { |index| spawn(index) }

      def wake
        return if @ringing || @tasks.empty?

        @ringing = true
        @bell << true
      end

      # Each running job's execution, by thread.
      def running = @threads.values.to_h { |thread| [thread, thread.thread_variable_get(:posse_execution)] }.compact

      def interrupt
        @tasks.clear
        running.each_key { |thread| thread.raise(Sidekiq::Shutdown) }
      end

      # The job is marked first, so a thread that is still found running it will take no other.
      def abort(id, error)
        thread, execution = running.find { |_, candidate| candidate.id == id }
        return unless execution

        execution.aborted = true
        thread.raise(error) if thread.thread_variable_get(:posse_execution).equal?(execution)
      end

      # Ruby kills every thread as it exits, which is no fault of their jobs.
      def exiting! = (@exiting = true)

      private

      def spawn(index)
        Thread.new do
          # It may be running a job, and be looked for, before Thread.new has returned.
          @threads[index] = Thread.current
          Thread.current.name = "posse.#{index}"
          SIDEKIQ.enter_thread
          Thread.handle_interrupt(Execution::UNINTERRUPTED) { work }
        rescue Timeout
          nil # It came as the job was ending.
        ensure
          Execution.current&.abandon unless @exiting
          spawn(index) unless @exiting
        end
      end

      # Returns after a failure or an abort. As in Sidekiq, the thread is then replaced, and its thread-locals with it.
      def work
        done = nil
        until done == :last
          task = @tasks.shift
          done = task ? run(task, done) : wait(done)
        end
      end

      def wait(done)
        @host.wire.write(done) if done
        @bell.pop
        @ringing = false
        nil
      end

      # +done+ is the unsent frame of this thread's last job. Returns the same for this one.
      def run(task, done)
        wake
        id, start_by = task
        return done if Execution.micros >= start_by

        @host.wire.started(id, done)
        began = Execution.micros
        return decline(id) if began >= start_by

        execute(Execution.new(@host, task, began))
      end

      def execute(execution)
        Thread.current.thread_variable_set(:posse_execution, execution)
        done = execution.call
        Thread.current.thread_variable_set(:posse_execution, nil)
        return done unless execution.ends_thread?

        @host.wire.write(done) if done
        :last
      end

      def decline(id)
        @host.wire.event(:ended, id: id, ending: :declined, micros: 0, cpu_micros: 0)
        nil
      end
    end
  end
end
