# frozen_string_literal: true

module Posse
  module Host
    # All that is particular to Sidekiq 7 and 8. Sidekiq6 has the same methods.
    class Sidekiq7
      VERSION = Gem::Version.new(Sidekiq::VERSION)

      def options = Sidekiq.default_configuration

      def capsule=(name)
        @capsule = options.capsules.fetch(name)
      end

      def other_capsules = options.capsules.keys - ["default"]

      def concurrency = capsule.concurrency

      def concurrency=(threads)
        options[:concurrency] = options.concurrency = threads
      end

      def queues = capsule.weights.map { |name, weight| [name.to_s, [weight, 0].max] }

      def queues=(names)
        options[:queues] = names
        options.queues = names.map { |name| [name, 1] }
      end

      def redis=(settings)
        options.redis = settings
      end

      def redis
        settings = options.instance_variable_get(:@redis_config).transform_keys(&:to_sym)
        settings.merge(url: settings[:url] || ENV[ENV["REDIS_PROVIDER"].to_s] || ENV.fetch("REDIS_URL", nil))
      end

      def enter_thread
        Thread.current[:sidekiq_capsule] = capsule
      end

      def server_middleware = (VERSION >= Gem::Version.new("8.1.7") ? options : capsule).server_middleware

      def client_middleware = options.client_middleware

      def job_logger = Sidekiq::JobLogger.new(VERSION >= Gem::Version.new("7.3.0") ? options : options.logger)

      def hook_owner(instance, job) = job["wrapped"] ? Object.const_get(job["wrapped"]) : instance

      def retry_in_arguments(count, error, job) = [count, error, job]

      def error_context(job, _json) = { context: "Job raised exception", job: job }

      def silent?(error) = error.is_a?(Sidekiq::JobRetry::Skip)

      def default_error_handler?(handler) = handler.equal?(Sidekiq::Config::ERROR_HANDLER)

      private

      def capsule = @capsule || options.default_capsule
    end

    # The installed Sidekiq.
    SIDEKIQ = Sidekiq.respond_to?(:default_configuration) ? Sidekiq7.new : Sidekiq6.new
  end
end
