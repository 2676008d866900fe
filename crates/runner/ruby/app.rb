# frozen_string_literal: true

module Posse
  module Host
    # Loads the application as Sidekiq would. Sidekiq's own code reads the arguments and sidekiq.yml.
    class App
      # Notes which settings sidekiq.yml gave, before Sidekiq fills in the rest.
      module FileSettings
        attr_reader :file_settings

        private def parse_config(...) = (@file_settings = super)
      end

      def initialize(logging)
        @logging = logging
        @cli = Sidekiq::CLI.instance.extend(FileSettings)
      end

      def load(boot)
        @logging.install(logs_jobs: boot["logs_jobs"])
        configure(boot)
        identify(boot["identity"])
        Store::SidekiqApi.install
        Store::Continuation.install { Execution.current }
        Patches.survey
        Seams.open
        Database.fit_pools
        Gitlab.drop_dead_gauges
        default_handlers = SIDEKIQ.default_error_handlers
        @cli.send(:boot_application)
        ForeignGems.check(boot)
        @logging.replace_error_handler(default_handlers)
        @classes = JobClasses.new(@logging).describe(boot["schedule"], with_loaded: true)
        Process.warmup if Process.respond_to?(:warmup) && ENV["RUBY_DISABLE_WARMUP"] != "1"
      end

      # Loads the app only to ask it something.
      def load_quietly(arguments)
        Sidekiq.logger.level = :warn
        @cli.parse(arguments)
        @cli.send(:boot_application)
      end

      def configure(boot)
        $PROGRAM_NAME = "sidekiq"
        Sidekiq.logger.level = boot["log_level"]
        @cli.parse(boot["arguments"].dup)
        has_no_threads = fall_back(boot)
        @given_queues = SIDEKIQ.queues.dup
        Database.least_threads, Database.most_threads = boot["thread_bounds"]
        SIDEKIQ.on_small_redis_pool { |most| fit_threads(most) } if has_no_threads || boot["thread_bounds"]
        Database.suggest_size
        SIDEKIQ.redis = RedisOptions.from_pool(boot["redis"]) if boot["redis"]
        startup = options[:lifecycle_events][:startup]
        startup.unshift(-> { Gitlab.silence_health_server }) if boot["serves_health"]
      end

      # A forked runner has the app loaded, but as another pool's.
      def reassign(boot)
        ENV["SIDEKIQ_WORKER_ID"] = boot["number"].to_s
        take_group(boot["arguments"]) if boot["fallback_queues"].empty?
        identify(boot["identity"])
        Gitlab.drop_dead_gauges
        Gitlab.resume_daemons
        Mold::AFTER.each(&:call)
      end

      # The app's settings as they stand, as the pool's Hosted.
      def settings
        retries = options[:max_retries] || Sidekiq::JobRetry::DEFAULT_MAX_RETRY_ATTEMPTS
        { policy: { sidekiq: SIDEKIQ_VERSION, max_retries: retries.to_i }, timeout: options[:timeout].to_f,
          dead_limits: { max_jobs: options[:dead_max_jobs].to_i, max_seconds: options[:dead_timeout_in_seconds].to_i },
          redis: @redis ||= redis, tag: options[:tag].to_s,
          labels: options[:labels].to_a.map(&:to_s), classes: @classes, logs_jobs: Gitlab.logs_jobs? }
      end

      private

      def options = SIDEKIQ.options

      def redis
        given = SIDEKIQ.redis
        login = Login.new(@identity, given) if @identity && RedisOptions.changing?(given)
        RedisOptions.for_pool(given).merge(login_socket: login&.socket_name)
      end

      # The queues that the app added as it loaded stay.
      def take_group(arguments)
        given = ->(flag) { arguments.filter_map { |word| word.delete_prefix(flag) if word.start_with?(flag) } }
        queues = given.call("-q").map { |queue| queue.split(",") }.flat_map { |name, weight| [name] * weight.to_i }
        SIDEKIQ.queues = queues + (SIDEKIQ.queues - @given_queues - queues)
        SIDEKIQ.concurrency = given.call("-c").last.to_i
        options[:tag] = given.call("-g").last
      end

      # Says whether the app has left the number of threads to Posse.
      def fall_back(boot)
        given = ->(key, flag) { @cli.file_settings&.dig(key) || boot["arguments"].grep(/\A#{flag}/).any? }
        SIDEKIQ.queues = boot["fallback_queues"] unless given.call(:queues, "-q")
        return false if given.call(:concurrency, "-c") || ENV["RAILS_MAX_THREADS"]

        SIDEKIQ.concurrency = boot["fallback_concurrency"]
        true
      end

      def fit_threads(most)
        @logging.log("INFO", "running #{[most, 1].max} threads, which is all that the app's Redis pool allows")
        Database.most_threads &&= most.clamp(Database.least_threads, Database.most_threads)
        SIDEKIQ.concurrency = [most, 1].max
      end

      # Gems look the running process up in Redis by this name, which must therefore be the pool's.
      def identify(identity)
        @identity = options[:identity] = identity
        @cli.method(:identity).owner.class_variable_set(:@@identity, identity) # rubocop:disable Style/ClassVars
      end
    end
  end
end
