# frozen_string_literal: true

require "sidekiq/api"

module Sidekiq
  # Stands in for sidekiq-limit_fetch, which Debian lacks: the parts of it that Posse calls. Tests set its keys.
  module LimitFetch
    module Global
      module Selector
        class << self
          attr_reader :uuid
        end
      end
    end

    module Queues
      def self.dynamic? = File.exist?("dynamic")
      def self.startup_queue?(name) = name.size == 1
      def self.remove(names) = names.each { |name| Sidekiq.redis { |redis| redis.del("limit_fetch:block:#{name}") } }

      def self.ordered_queues
        Sidekiq::Queue.all.map(&:name).tap { |names| remove(%w[a b c] - names) }
      end
    end

    Counts = Struct.new(:name) do
      def increase_busy = Sidekiq.redis { |redis| redis.rpush("limit_fetch:busy:#{name}", Global::Selector.uuid) }
      def decrease_busy = remove("busy")
      def release = remove("probed")
      def remove(list) = Sidekiq.redis { |redis| redis.lrem("limit_fetch:#{list}:#{name}", 1, Global::Selector.uuid) }
    end
  end

  Queue.define_singleton_method(:[]) { |name| LimitFetch::Counts.new(name) }
end
