# frozen_string_literal: true

module Posse
  module Host
    # Loads the application as Sidekiq would. Sidekiq's own code reads the arguments and sidekiq.yml.
    class App
      # Notes which settings sidekiq.yml gave, before Sidekiq fills in the rest.
      module FileSettings
        attr_reader :file_settings

        private def parse_config(path) = (@file_settings = super)
      end

      def initialize(logging)
        @logging = logging
        @cli = Sidekiq::CLI.instance.extend(FileSettings)
      end

      def load(boot)
        @logging.install
        configure(boot)
        identify(boot["identity"])
        @ignored_gems = boot["ignored_gems"]
        Lifecycle.empty_launcher
        Database.fit_pools if File.directory?(options[:require])
        @cli.send(:boot_application)
        check_gems
        warn_of_job_logger
        @logging.install
        @logging.replace_error_handler
        Process.warmup if Process.respond_to?(:warmup) && ENV["RUBY_DISABLE_WARMUP"] != "1"
      end

      # Some gems make their changes only in a start-up hook, so this is called again after those.
      def check_gems = ForeignGems.check(@ignored_gems)

      def list(arguments)
        Sidekiq.logger.level = :warn
        @cli.parse(arguments)
        @cli.send(:boot_application)
        Catalog.entries
      end

      def configure(boot)
        $PROGRAM_NAME = "sidekiq"
        Sidekiq.logger.level = boot["log_level"]
        @cli.parse(boot["arguments"].dup)
        fall_back(boot)
        ENV["RAILS_MAX_THREADS"] = [ENV["RAILS_MAX_THREADS"].to_i, SIDEKIQ.concurrency].max.to_s
        SIDEKIQ.redis = RedisOptions.from_pool(boot["redis"]) if boot["redis"]
        startup = options[:lifecycle_events][:startup]
        startup.unshift(-> { ForeignGems.silence_gitlab_health_server }) if boot["serves_health"]
      end

      # A forked runner has the app loaded, but as another pool's.
      def reassign(boot)
        ENV["SIDEKIQ_WORKER_ID"] = boot["number"].to_s
        given = ->(flag) { boot["arguments"].filter_map { |word| word.delete_prefix(flag) if word.start_with?(flag) } }
        if boot["fallback_queues"].empty?
          SIDEKIQ.queues = given.call("-q").map { |queue| queue.split(",").first }
          SIDEKIQ.concurrency = given.call("-c").last.to_i
          options[:tag] = given.call("-g").last
        end
        Mold::AFTER.each(&:call)
      end

      # Makes this process one of the pool's, and returns the settings as the pool's Booted.
      def join(boot)
        SIDEKIQ.capsule = boot["capsule"]
        identify(boot["identity"])
        Process.setproctitle("posse runner #{ENV.fetch("SIDEKIQ_WORKER_ID")} (sidekiq #{Sidekiq::VERSION})")
        limits.merge(queues: SIDEKIQ.queues, concurrency: SIDEKIQ.concurrency.to_i, capsules: SIDEKIQ.other_capsules,
                     redis: RedisOptions.for_pool(SIDEKIQ.redis), tag: options[:tag].to_s,
                     labels: options[:labels].to_a.map(&:to_s))
      end

      private

      def options = SIDEKIQ.options

      def warn_of_job_logger
        own = options[:job_logger]
        return if own.nil? || own == Sidekiq::JobLogger

        @logging.log("WARN", "the app's job logger, #{own}, is not called; Posse writes the job lines itself")
      end

      def fall_back(boot)
        given = ->(key, flag) { @cli.file_settings&.dig(key) || boot["arguments"].grep(/\A#{flag}/).any? }
        SIDEKIQ.queues = boot["fallback_queues"] unless given.call(:queues, "-q")
        return if given.call(:concurrency, "-c") || ENV["RAILS_MAX_THREADS"]

        SIDEKIQ.concurrency = boot["fallback_concurrency"]
      end

      # Gems look the running process up in Redis by this name, which must therefore be the pool's.
      def identify(identity)
        options[:identity] = identity
        @cli.method(:identity).owner.class_variable_set(:@@identity, identity) # rubocop:disable Style/ClassVars
      end

      def limits
        version = Sidekiq::VERSION.split(".").map(&:to_i).values_at(0, 1, 2).map(&:to_i)
        { policy: { sidekiq: version, max_retries: (options[:max_retries] || 25).to_i },
          timeout: options[:timeout].to_f,
          dead_limits: { max_jobs: options[:dead_max_jobs].to_i, max_seconds: options[:dead_timeout_in_seconds].to_i } }
      end
    end
  end
end
