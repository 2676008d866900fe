# frozen_string_literal: true

module Posse
  module Host
    # All that is particular to Sidekiq 6. Sidekiq7 has the same methods.
    class Sidekiq6
      # 6.5 moved the options onto the module.
      def options = Sidekiq.respond_to?(:[]) ? Sidekiq : Sidekiq.options

      def capsule=(_name); end

      def other_capsules = []

      def concurrency = options[:concurrency]

      def concurrency=(threads)
        options[:concurrency] = threads
      end

      def queues = options[:queues].tally.map { |name, count| [name, options[:strict] ? 0 : count] }

      def queues=(names)
        options[:queues] = names
        options[:strict] = false
      end

      def redis=(settings)
        # This version logs every option but the passwords that it knows of, so Sentinel's goes with each host.
        login = { username: settings[:sentinel_username], password: settings[:sentinel_password] }.compact
        settings[:sentinels]&.each { |sentinel| sentinel.merge!(login) }
        Sidekiq.redis = settings.except(:name, :sentinel_username, :sentinel_password)
      end

      # Making a client opens no connection.
      def redis
        Sidekiq.redis_pool.with do |client|
          namespace = client.namespace if defined?(::Redis::Namespace) && client.is_a?(::Redis::Namespace)
          next { namespace: namespace } if namespace
          next { nodes: [true] } unless client._client.respond_to?(:options)

          client._client.options.except(:url).merge(ssl: client._client.options[:scheme] == "rediss")
        end
      end

      def enter_thread; end

      def server_middleware = Sidekiq.server_middleware

      def client_middleware = Sidekiq.client_middleware

      def job_logger = Sidekiq::JobLogger.new

      def hook_owner(instance, _job) = instance

      def retry_in_arguments(count, error, _job) = [count, error]

      def error_context(job, json) = { context: "Job raised exception", job: job, jobstr: json }

      # Whether error handlers are spared an error that the job has dealt with itself.
      def silent?(_error) = false

      def default_error_handler?(handler)
        return handler.name == :default_error_handler if handler.is_a?(Method)

        defined?(Sidekiq::ExceptionHandler) && handler.is_a?(Sidekiq::ExceptionHandler::Logger)
      end
    end
  end
end
