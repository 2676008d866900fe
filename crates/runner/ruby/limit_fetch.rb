# frozen_string_literal: true

module Posse
  module Host
    # The runner's part in sidekiq-limit_fetch. The gem copies its settings to Redis as Sidekiq's manager starts, and
    # the pool obeys them there.
    class LimitFetch
      NAME = "sidekiq-limit_fetch"

      # With `:dynamic:` the gem forgets an unused queue's limits, and stops fetching from it until it has set them
      # again. A pool would not stop, so the queues of the settings are never forgotten.
      module KeepsQueues
        def remove(queues) = super(queues&.reject { |queue| startup_queue?(queue) })
      end

      def self.loaded? = !defined?(Sidekiq::LimitFetch::Global::Selector).nil?

      # The pool counts its own jobs, and knows their entries in the gem's lists by this prefix.
      def self.prepare
        Sidekiq::LimitFetch::Global::Selector.instance_variable_set(:@uuid, "posse-#{SecureRandom.uuid}")
        Sidekiq::LimitFetch::Queues.singleton_class.prepend(KeepsQueues)
        SIDEKIQ.server_chains.each { |chain| chain.prepend(self) }
      end

      # With `:dynamic:`, the gem's monitor adds the queues that it finds in Redis to its list.
      def self.watch_queues(wire)
        return unless Sidekiq::LimitFetch::Queues.dynamic?

        Thread.new do
          known = []
          loop do
            found = Sidekiq::LimitFetch::Queues.ordered_queues.map { |name| Text.utf8(name.to_s) } - known
            wire.event(:found_queues, found) if found.any?
            known += found
            sleep 1
          end
        end
      end

      # As server middleware it shows each running job to `Sidekiq::Queue#busy`, and to plain Sidekiq processes.
      def call(_worker, _job, name)
        queue = Sidekiq::Queue[name]
        quietly do
          Sidekiq.redis { |redis| redis.rpush("limit_fetch:probed:#{name}", Sidekiq::LimitFetch::Global::Selector.uuid) }
          queue.increase_busy
        end
        yield
      ensure
        quietly { queue.decrease_busy.then { queue.release } }
      end

      private

      # No job should fail for the sake of a count.
      def quietly
        yield
      rescue StandardError
        nil
      end
    end
  end
end
