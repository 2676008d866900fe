# frozen_string_literal: true

module Posse
  module Host
    # Takes Sidekiq's launcher through its life, on a thread of its own so that a slow hook delays no order.
    class Lifecycle
      attr_reader :launcher

      def self.fire(event, **options)
        Sidekiq::CLI.instance.fire_event(event, options) if SIDEKIQ.options[:lifecycle_events].key?(event)
      end

      def initialize(host)
        @host = host
        @steps = Queue.new
        @exit = Queue.new
        @is_quiet = @is_shut_down = @has_asked_for_quiet = @refuses_jobs = false
      end

      def prepare
        @launcher = Sidekiq::CLI.instance.launcher = Sidekiq::Launcher.new(SIDEKIQ.options)
        [@launcher, *managers].each { |part| Seams.attach(part, self) }
        Thread.new { take_steps }.then { |thread| @thread = thread }
      end

      def managers = SIDEKIQ.managers(@launcher)

      def run(polls:)
        poller = @launcher.poller
        polls ? SafePop.fit(poller.instance_variable_get(:@enq)) : Seams.attach(poller, self)
        @is_running = true
        @launcher.run
      end

      # Whether the app or a signal has quieted or stopped this process, which the pool may not know yet.
      def refuses_jobs? = @refuses_jobs

      def refuse_jobs = (@refuses_jobs = true)

      def ask_for_quiet
        return if @is_quiet || @has_asked_for_quiet

        @has_asked_for_quiet = @refuses_jobs = true
        @host.wire.event(:quieted)
      end

      def ask_to_leave
        refuse_jobs
        @host.wire.event(:leaving)
      end

      def quiet
        @steps << -> { @launcher.quiet } unless @is_quiet
        @is_quiet = true
      end

      # Sidekiq's stop fires the shutdown hooks, waits for the jobs, and fires the exit hooks.
      def shut_down
        return if @is_shut_down

        quiet
        @is_shut_down = true
        @steps << method(:stop)
      end

      # The last beat writes the metrics of the last jobs.
      def finish
        shut_down
        beat(@launcher) if @is_running
        [@exit, @steps].each(&:close)
        @thread.join
      end

      private

      # ---- In place of Sidekiq's own methods

      def nothing(_) = nil

      # The pool counts the jobs, and Sidekiq 6 would add its own counts as it exits.
      def beat(_launcher)
        [Sidekiq::Processor::PROCESSED, Sidekiq::Processor::FAILURE].each(&:reset)
        guarded { SIDEKIQ.reap_idle_connections }
        guarded do
          Lifecycle.fire(:heartbeat)
          Lifecycle.fire(:beat, oneshot: false)
        end
      end

      def quieted(manager)
        return ask_for_quiet if @launcher.stopping? || (managers - [manager]).all?(&:stopped?)

        @host.logging.log("WARN", "a capsule cannot be quieted by itself, and goes on working; use `posse pause`")
      end

      def await_exit(_manager, _deadline)
        ask_to_leave unless @is_shut_down
        Lifecycle.fire(:shutdown, reverse: true) if SIDEKIQ.manager_fires_events?
        @exit.pop
      end

      # ---- The steps

      def stop
        has_reported = false
        report = -> { has_reported ||= @host.wire.event(:shut_down).then { true } }
        SIDEKIQ.options[:lifecycle_events][:shutdown].unshift(report) # They fire from the last to the first.
        @launcher.stop
      ensure
        report.call
      end

      def take_steps
        while (step = @steps.pop)
          guarded(&step)
        end
      end

      def guarded
        yield
      rescue Exception => e
        Failure.report(e, { context: "Exception during Sidekiq lifecycle event." })
      end
    end
  end
end
