# frozen_string_literal: true

module Posse
  module Host
    # The part of a runner that stands for a Sidekiq server, from its start-up hooks on.
    class Server
      # The threads of each capsule that has queues. The pool names a capsule by its place here.
      attr_reader :capsules

      def initialize(host, boot)
        @host = host
        @boot = boot
        @lifecycle = host.lifecycle
        @capsules = []
        @idle = []
      end

      # Goes as far as the pool's +launch+ says. Returns what has become known by then, as part of the pool's Hosted.
      def start(launch)
        Lifecycle.fire(:startup, reraise: true) unless launch == "without_hooks"
        ForeignGems.check(@boot)
        overwritten = Seams.mend
        assemble
        has_client_middleware = SIDEKIQ.client_chains.first.any? || Patches.of_client(Patches::PREPARING).any?
        SIDEKIQ.client_chains.each { |chain| chain.add(Inheritance) }
        mover = Patches.due_job_mover(@lifecycle.launcher.poller)
        run(polls: mover && launch == "full") unless launch == "without_hooks"
        { capsules: @descriptions, has_client_middleware: has_client_middleware, due_job_mover: mover,
          ignored_patches: ignored_patches(overwritten), warnings: warnings, gems: gems }
      end

      # Each running job's execution, by thread.
      def running = @capsules.map(&:running).reduce({}, :merge)

      def exiting! = (@capsules + @idle).each(&:exiting!)

      private

      def run(polls:)
        Cancellation.hide_from_rails
        Shortcut.open(self) if @boot["takes_shortcut"]
        LimitFetch.prepare if gems[:limit_fetch]
        @lifecycle.run(polls: polls)
        LimitFetch.watch_queues(@host.wire) if gems[:limit_fetch]
      end

      def warnings = ForeignGems.warnings(@boot) + [untested_version, Schedule.zone_warning(@boot["schedule"])].compact

      def untested_version
        return if (6..8).cover?(SIDEKIQ_VERSION.first)

        "Sidekiq #{Sidekiq::VERSION} has not been tested with this release of Posse, which knows 6.4 to 8. Upgrade " \
          "Posse, or pass --stock-sidekiq to supervise plain Sidekiq processes"
      end

      def gems
        { throttled: (Throttled.classes if ForeignGems.in_force?(Throttled, @boot)),
          limit_fetch: ForeignGems.in_force?(LimitFetch, @boot) }
      end

      def assemble
        Sidekiq::Launcher::PROCTITLES << proc { "posse runner #{ENV.fetch("SIDEKIQ_WORKER_ID", 0)}" }
        SIDEKIQ.drop_threadless_capsules.each do |name|
          @host.logging.log("WARN", "the capsule #{name} has no threads, so its queues are not worked")
        end
        Database.bound_threads&.then { |words| @host.logging.log("INFO", words) }
        @lifecycle.prepare
        Schedule.check(@boot["schedule"], @lifecycle.launcher)
        @descriptions = @lifecycle.managers.filter_map do |manager|
          description = describe(manager)
          (description[:queues].any? ? @capsules : @idle) << Threads.new(@host, manager)
          description if description[:queues].any?
        end
      end

      def describe(manager)
        name, queues, is_strict = SIDEKIQ.capsule_of(manager).values_at(:name, :queues, :is_strict)
        weights = queues.map(&:to_s).tally.map { |queue, count| [queue, is_strict ? 0 : count] }
        { name: name.to_s, queues: weights, concurrency: manager.workers.size }
      end

      def ignored_patches(overwritten)
        return [] if @boot["is_stock"]

        patches = Patches.ignored(live_parts, overwritten).reject do |patch|
          ForeignGems.waived?(patch, @boot["ignored_gems"])
        end
        patches.map(&:to_s) + ForeignGems.late_fetchers(@boot["ignored_gems"])
      end

      def live_parts
        processors = @lifecycle.managers.map { |manager| manager.workers.first }
        retriers = processors.map { |processor| processor.instance_variable_get(:@retrier) }
        [Sidekiq::CLI.instance, @lifecycle.launcher, *@lifecycle.managers, *processors, *retriers, *SIDEKIQ.fetchers]
      end
    end
  end
end
