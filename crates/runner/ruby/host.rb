# frozen_string_literal: true

module Posse
  module Host
    # A runner: obeys the pool's orders on the main thread, and holds what the job threads share.
    class Runner
      # What GitLab's middleware leaves on a job for its logger, besides `extra.*` and instrumentation.
      LOGGED_KEYS = /\A(extra\.|(load_balancing_strategy|dedup_wal_locations|dropped|deferred(_by|_count)?)\z)/

      class << self
        # The runner of this process, once it runs jobs. The gem asks.
        attr_accessor :current
      end

      attr_reader :wire, :lifecycle, :reloader, :middleware, :job_logger

      def initialize(wire)
        @wire = wire
        @logging = Logging.new(wire)
        @app = App.new(@logging)
        @lifecycle = Lifecycle.new
        @threads = Threads.new(self)
        @described = {}
        @interrupting = false
      end

      def run
        while (orders = @wire.read(@threads.tasks))
          orders.each { |name, details| send("on_#{name}", details) }
          @threads.wake
        end
        exit!(1) # The pool is gone, and its jobs are about to run elsewhere.
      ensure
        @threads.exiting!
      end

      def interrupting? = @interrupting

      # Has the pool log a push that the gem dropped. False in a forked process, which cannot.
      def deduplicated(**facts) = @wire.ours? && @wire.event(:deduplicated, Text.plain(facts)).then { true }

      def describe(name, job_class)
        return if @described.key?(name)

        @described.clear if @described.size >= 10_000
        positions = job_class.respond_to?(:loggable_arguments) ? job_class.loggable_arguments.to_a : []
        @wire.event(:described, class: Text.utf8(name.to_s), loggable_arguments: positions.grep(0..9999).map(&:to_i))
        @described[name] = true
      end

      # The fields that a job's run adds to its last log line, or nil.
      def log_fields(job)
        return unless @has_app_middleware

        fields = job.select { |key, _| LOGGED_KEYS.match?(key.to_s) }
        fields.merge!(job[:instrumentation]) if job[:instrumentation].is_a?(Hash)
        Text.plain(fields) unless fields.empty?
      end

      private

      def on_boot(boot)
        refusing_on_error do
          @is_forked ? @app.reassign(boot) : @app.load(boot)
          @schedule = Schedule.new(boot["schedule"], @logging)
          @wire.event(:booted, @app.join(boot).merge(scheduled_classes: @schedule.classes))
        end
      end

      # This goes on only in a forked runner, whose next order is to boot.
      def on_mold(order)
        refusing_on_error do
          @app.load(order["boot"])
          @wire = @logging.wire = Mold.new(@wire, @logging).serve(order["name"])
          @is_forked = true
        end
      end

      def on_stock(boot)
        refusing_on_error do
          @app.configure(boot)
          Stock.new(@wire).run
        end
      end

      def on_list(arguments) = refusing_on_error { @wire.event(:listed, @app.list(arguments)) }

      def on_start(order)
        refusing_on_error do
          trap_signals
          Runner.current = self
          @lifecycle.start { |launcher| @schedule.check(launcher) }
          @app.check_gems
          gather
          has_client_middleware = SIDEKIQ.client_middleware.any?
          SIDEKIQ.client_middleware.add(Inheritance)
          @threads.start(order["threads"])
          @wire.event(:ready, has_client_middleware: has_client_middleware)
        end
      end

      def on_fail(order) = @threads.tasks << order.values_at("id", "start_by", "queue", "job", "failure")

      def on_retry_in(order) = deliver("retry_in", order)

      def on_exhausted(order) = deliver("exhausted", order)

      def on_close(order) = deliver("close", order)

      def on_prepare(order) = (@due_jobs ||= DueJobs.new(@wire)) << order

      def on_backtraces(_)
        @wire.event(:backtraces, @threads.running.map { |thread, execution| [execution.id, Text.frames(thread)] })
      end

      def on_abort(order) = @threads.abort(order["id"], Timeout.new(order["failure"]["message"]))

      def on_ping(_) = @wire.event(:pong)

      def on_quiet(_) = @lifecycle.quiet

      def on_shutdown(_) = @lifecycle.shut_down { @wire.event(:shut_down) }

      def on_interrupt(_)
        @interrupting = true
        @threads.interrupt
      end

      def on_exit(_)
        @lifecycle.finish
        exit
      end

      def deliver(name, order)
        @threads.running.each_value.find { |execution| execution.id == order["id"] }&.mailbox&.push([name, order])
      end

      def gather
        @reloader = SIDEKIQ.options[:reloader]
        @middleware = SIDEKIQ.server_middleware
        @job_logger = SIDEKIQ.job_logger
        @has_app_middleware = @middleware.any? { |entry| !entry.klass.name.to_s.match?(/\ASidekiq::(Metrics|Job)::/) }
      end

      # A signal to this process alone is how in-process memory killers ask for a restart. The pause lets a signal
      # that every process got, as from systemd, reach the pool first.
      def trap_signals
        %w[TERM INT TSTP].each do |signal|
          earlier = trap(signal) do
            next trap(signal, "SYSTEM_DEFAULT").then { Process.kill(signal, Process.pid) } unless @wire.ours?

            earlier.call if earlier.respond_to?(:call)
            Thread.new { sleep(0.5).then { @wire.event(:leaving) } }
          end
        end
      end

      def refusing_on_error
        yield
      rescue Exception => e
        raise if e.is_a?(SystemExit) && e.success?

        @wire.event(:refused, Text.failure(e))
        exit!(1)
      end
    end
  end
end
