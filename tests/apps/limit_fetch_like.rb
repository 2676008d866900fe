# frozen_string_literal: true

require "sidekiq/api"

module Sidekiq
  # Stands in for sidekiq-limit_fetch, which Debian lacks: the parts of it that Posse calls. Tests set its keys.
  module LimitFetch
    module Global
      Selector = Object.new
    end

    # With `:dynamic:`, it forgets the settings of a queue that is not in Redis.
    module Queues
      def self.dynamic? = File.exist?("dynamic")
      def self.startup_queue?(name) = name.size == 1
      def self.remove(names) = names.each { |name| Sidekiq.redis { |redis| redis.del("limit_fetch:block:#{name}") } }

      def self.ordered_queues
        Sidekiq::Queue.all.map(&:name).tap { |names| remove(%w[a b c] - names) }
      end
    end
  end
end
