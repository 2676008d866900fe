# frozen_string_literal: true

module Posse
  module Host
    # Stands for a chain of server middleware that has only Sidekiq's own. For a success those only count it.
    class StockChain
      METRICS = "Sidekiq::Metrics::Middleware"
      MIDDLEWARE = [METRICS, "Sidekiq::Job::InterruptHandler"].freeze
      MACHINERY = %w[Sidekiq::Middleware::Chain Sidekiq::Middleware::Entry Sidekiq::Metrics::ExecutionTracker].freeze

      class << self
        # The classes whose code it passes by.
        def parts = (MIDDLEWARE + MACHINERY).filter_map { |name| Object.const_get(name) if Object.const_defined?(name) }

        # Nil if the chain has other middleware, or any of it has been patched.
        def for(chain)
          return unless chain.all? { |entry| MIDDLEWARE.include?(entry.klass.name) } && chain.singleton_methods.empty?

          tracker = chain.find { |entry| entry.klass.name == METRICS }&.instance_variable_get(:@args)&.first
          new(chain, tracker) if tracker.is_a?(Metrics) && parts.all? { |part| unpatched?(part) }
        end

        private

        def unpatched?(part) = Patches.names(part).all? { |name| Patches.unpatched?(part.instance_method(name)) }
      end

      def initialize(chain, tracker)
        @chain = chain
        @entries = chain.entries.dup
        @tracker = tracker
      end

      # False for an iterable job, and once the app has changed the chain.
      def takes?(instance) = @chain.entries == @entries && !instance.respond_to?(:each_iteration)

      def invoke(instance, job, queue)
        began = Host.micros
        yield
        @tracker.posse_count(job["wrapped"] || job["class"], began)
      rescue Exception => e
        @chain.invoke(instance, job, queue) { raise e }
      end
    end
  end
end
