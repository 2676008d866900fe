# frozen_string_literal: true

module Posse
  module Host
    # The runner's part in sidekiq-limit_fetch. The gem copies its settings to Redis as Sidekiq's manager starts, and
    # the pool obeys them there.
    module LimitFetch
      NAME = "sidekiq-limit_fetch"

      # With `:dynamic:` the gem forgets an unused queue's limits, and stops fetching from it until it has set them
      # again. A pool would not stop, so the queues of the settings are never forgotten.
      module KeepsQueues
        def remove(queues) = super(queues&.reject { |queue| startup_queue?(queue) })
      end

      def self.loaded? = !defined?(Sidekiq::LimitFetch::Global::Selector).nil?

      # Pools write their jobs in the gem's lists under one name, and its monitor keeps that name alive.
      def self.prepare
        Sidekiq::LimitFetch::Global::Selector.instance_variable_set(:@uuid, "posse-pools")
        Sidekiq::LimitFetch::Queues.singleton_class.prepend(KeepsQueues)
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
    end
  end
end
