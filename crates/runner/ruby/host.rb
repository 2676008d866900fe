# frozen_string_literal: true

module Posse
  module Host
    # A runner: obeys the pool's orders on the main thread, and holds what the job threads share.
    class Runner
      class << self
        # The runner of this process, once it runs jobs. The gem asks.
        attr_accessor :current
      end

      attr_reader :wire, :lifecycle, :logging

      def initialize(wire)
        @wire = wire
        @logging = Logging.new(self)
        @app = App.new(@logging)
        @lifecycle = Lifecycle.new(self)
        @capsules = []
        @described = {}
        @interrupting = false
      end

      def run
        while (orders = @wire.read { |capsule, task| threads(capsule).tasks << task })
          orders.each { |name, details| send("on_#{name}", details) }
          @capsules.each(&:wake)
        end
        exit!(1) # The pool is gone, and its jobs are about to run elsewhere.
      ensure
        @server&.exiting!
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
      def log_fields(job) = (Gitlab.log_fields(job) if @has_app_middleware && job)

      def begin_run = (Gitlab.reset_sql_time if @has_app_middleware)

      private

      def on_boot(boot)
        refusing_on_error do
          Terminal.join(boot["terminal"]) if boot["terminal"]
          @ports = Ports.new(boot)
          @is_forked ? @app.reassign(boot) : @app.load(boot)
          @ports.check
          @server = Server.new(self, boot)
          @wire.event(:booted, @app.settings.merge(busy_ports: @ports.busy))
        end
      end

      # This goes on only in a forked runner, whose next order is to boot.
      def on_mold(order)
        refusing_on_error do
          mold = Mold.new(@wire, @logging)
          @app.load(order["boot"])
          @wire = mold.serve(order["name"])
          @is_forked = true
        end
      end

      def on_stock(boot)
        refusing_on_error do
          @app.configure(boot)
          Stock.new(@wire).run
        end
      end

      def on_list(arguments)
        refusing_on_error { @app.load_quietly(arguments).then { @wire.event(:listed, Catalog.entries) } }
      end

      def on_describe(order)
        refusing_on_error do
          @app.load_quietly(order["arguments"])
          entries = order["classes"].map { |name| { "name" => "", "class" => name } }
          @wire.event(:booted, @app.settings.merge(classes: JobClasses.new(@logging).describe(entries)))
        end
      end

      def on_start(order)
        refusing_on_error do
          @ports.close
          Signals.install(self)
          Runner.current = self
          Forks.install
          findings = @server.start(order["launch"])
          @capsules = @server.capsules
          @has_app_middleware = SIDEKIQ.server_chains.flat_map(&:to_a).any? { |entry| foreign?(entry.klass) }
          @outcomes = Outcomes.new(@logging, findings[:capsules].flat_map { |capsule| capsule[:queues].map(&:first) })
          interests = { has_server_middleware: @has_app_middleware, has_outcome_hooks: Outcomes.hooks_for_endings? }
          @wire.event(:ready, @app.settings.merge(findings, interests: interests))
        end
      end

      def on_journal(path) = @wire.open_journal(path)

      def on_fail(order)
        threads(order["capsule"]).tasks << order.values_at("id", "start_by", "queue", "job", "failure")
      end

      def on_retry_in(order) = deliver("retry_in", order)

      def on_exhausted(order) = deliver("exhausted", order)

      def on_close(order) = deliver("close", order)

      def on_prepare(order) = (@due_jobs ||= DueJobs.new(@wire)) << order

      def on_classify(order) = throttled.classify(order)

      def on_admit(order) = throttled.admit(order)

      def on_backtraces(_)
        @wire.event(:backtraces, @server.running.map { |thread, execution| [execution.id, Text.frames(thread)] })
      end

      def on_cancel(order) = execution(order)&.cancel

      def on_abort(order)
        name, message = order["failure"].values_at("class", "message")
        error = (name == Cancelled.name ? Cancelled : Timeout).new(message)
        execution(order)&.cancel if error.is_a?(Cancelled)
        @capsules.each { |threads| threads.abort(order["id"], error) }
      end

      def on_read_reports(_) = @outcomes.start

      def on_ping(_) = @wire.event(:pong)

      def on_signal(name) = Signals.pass_to_app(self, name)

      def on_quiet(_) = @lifecycle.quiet

      def on_shutdown(_)
        @outcomes&.stop
        @lifecycle.shut_down
      end

      def on_interrupt(_)
        @interrupting = true
        @capsules.each(&:interrupt)
      end

      def on_exit(_)
        @outcomes&.finish
        @lifecycle.finish
        exit
      end

      # A runner whose capsules are not its pool's is about to be retired, and runs what it gets until then.
      def threads(capsule) = @capsules[capsule] || @capsules.first

      def throttled = (@throttled ||= Throttled.new(@wire, @logging))

      def execution(order) = @server.running.each_value.find { |execution| execution.id == order["id"] }

      def deliver(name, order) = execution(order)&.mailbox&.push([name, order])

      def foreign?(middleware) = !middleware.name.to_s.match?(/\ASidekiq::(Metrics|Job)::/)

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
