# frozen_string_literal: true

module Posse
  module Host
    # All that is particular to Sidekiq 6. Sidekiq7 has the same methods.
    class Sidekiq6
      def options = Host.sidekiq_since?("6.5.0") ? Sidekiq : Sidekiq.options

      def concurrency = options[:concurrency]

      def concurrency=(threads)
        options[:concurrency] = threads
      end

      # Each queue as often as its weight.
      def queues = options[:queues]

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

          inner = client._client
          next RedisOptions.of_client(inner.config) if defined?(::RedisClient) && inner.is_a?(::RedisClient)
          next { nodes: [true] } unless inner.respond_to?(:options)

          inner.options.except(:url).merge(ssl: inner.options[:scheme] == "rediss" || inner.options[:ssl])
        end
      end

      # 6.5 adds its own only as its server starts.
      def default_error_handlers
        handlers = options[:error_handlers]
        handlers << Sidekiq::DEFAULT_ERROR_HANDLER if handlers.empty? && defined?(Sidekiq::DEFAULT_ERROR_HANDLER)
        handlers.dup
      end

      def reap_idle_connections; end

      # This version refuses a pool of connections that is too small for its threads. If Posse has chosen the threads,
      # the block gets the most that the pool allows, in place of that refusal.
      def on_small_redis_pool(&block)
        sizing = Module.new do
          define_method(:verify_sizing) do |size, threads|
            super(size, size - 2 < threads ? block.call(size - 2) : threads)
          end
        end
        Store::Wrapping.wrap(Sidekiq::RedisConnection.singleton_class, sizing)
      end

      def managers(launcher) = [launcher.manager]

      def fetchers = [options[:fetch]].compact

      def drop_threadless_capsules = []

      def manager_fires_events? = true

      def capsule_of(_manager) = { name: "default", queues: queues, is_strict: options[:strict] }

      def processor_for(manager)
        Host.sidekiq_since?("6.5.0") ? Sidekiq::Processor.new(options) : Sidekiq::Processor.new(manager, options)
      end

      def enter_thread(_processor); end

      def unit_of_work(_processor, queue, json)
        Sidekiq::BasicFetch::UnitOfWork.new("queue:#{queue}", json).tap do |work|
          work.config = options if work.respond_to?(:config=)
        end
      end

      def server_middleware(_processor) = Sidekiq.server_middleware

      def server_chains = [Sidekiq.server_middleware]

      def client_chains = [Sidekiq.client_middleware]

      def retry_method = Host.sidekiq_since?("6.5.2") ? :process_retry : :attempt_retry

      def error_context(job, json)
        { context: "Job raised exception", job: job, **(Host.sidekiq_since?("6.5.2") ? {} : { jobstr: json }) }
      end

      # Whether error handlers are spared an error that the job has dealt with itself.
      def silent?(_error) = false
    end
  end
end
