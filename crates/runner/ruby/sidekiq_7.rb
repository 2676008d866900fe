# frozen_string_literal: true

module Posse
  module Host
    # All that is particular to Sidekiq 7 and 8. Sidekiq6 has the same methods.
    class Sidekiq7
      def options = Sidekiq.default_configuration

      def concurrency = options.default_capsule.concurrency

      def concurrency=(threads)
        options[:concurrency] = options.concurrency = threads
      end

      def queues = options.default_capsule.queues

      def queues=(names)
        options[:queues] = names
        options.queues = names.tally.to_a
      end

      def redis=(settings)
        options.redis = settings
      end

      # Making a client opens no connection. The pool has words of its own for the two options that Sidekiq refuses.
      def redis
        given = options.instance_variable_get(:@redis_config).transform_keys(&:to_sym)
        return given.slice(:nodes, :namespace) if given[:nodes] || given[:namespace]

        RedisOptions.of_client(Sidekiq::RedisConnection.create(given.merge(size: 1, logger: nil)).with(&:config))
      rescue URI::Error, ArgumentError => e # Its message may quote the password.
        raise ArgumentError, "the app's Redis options cannot be used: #{e.message.gsub(%r{\S*[/@]\S*}, "[FILTERED]")}",
              [], cause: nil
      end

      def default_error_handlers = [Sidekiq::Config::ERROR_HANDLER]

      # Sidekiq 8.1 does this at each heartbeat.
      def reap_idle_connections
        seconds = options[:redis_idle_timeout] or return

        [options, *options.capsules.values].each { |owner| owner.local_redis_pool.reap(idle_seconds: seconds, &:close) }
      end

      def on_small_redis_pool; end

      def managers(launcher) = launcher.managers

      # Only those that have been made already.
      def fetchers = copies(:@fetcher)

      # Sidekiq's launcher would refuse them. Returns their names.
      def drop_threadless_capsules
        names = options.capsules.select { |name, capsule| name != "default" && capsule.concurrency < 1 }.keys
        names.each { |name| options.capsules.delete(name) }
      end

      def manager_fires_events? = false

      def capsule_of(manager)
        capsule = manager.capsule
        is_strict = Host.sidekiq_since?("7.0.3") ? capsule.mode == :strict : capsule.queues.uniq == capsule.queues
        { name: capsule.name, queues: capsule.queues, is_strict: is_strict }
      end

      def processor_for(manager) = Sidekiq::Processor.new(manager.capsule)

      def enter_thread(processor)
        Thread.current[:sidekiq_capsule] = processor.capsule
      end

      def unit_of_work(processor, queue, json)
        Sidekiq::BasicFetch::UnitOfWork.new("queue:#{queue}", json, processor.capsule)
      end

      def server_middleware(processor) = processor.config.server_middleware

      def server_chains = [options.server_middleware, *copies(:@server_chain)]

      def client_chains = [options.client_middleware, *copies(:@client_chain)]

      def retry_method = :process_retry

      def error_context(job, _json) = { context: "Job raised exception", job: job }

      def silent?(error) = error.is_a?(Sidekiq::JobRetry::Skip) && Host.sidekiq_since?("7.3.0")

      private

      # A capsule copies a chain when it first uses it.
      def copies(chain) = options.capsules.each_value.filter_map { |capsule| capsule.instance_variable_get(chain) }
    end

    # The installed Sidekiq.
    SIDEKIQ = sidekiq_since?("7.0.0") ? Sidekiq7.new : Sidekiq6.new
  end
end
