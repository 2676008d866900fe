# frozen_string_literal: true

module Sidekiq
  # Stands in for sidekiq-throttled, which Debian lacks: the parts of it that Posse calls, with one concurrency rule.
  module Throttled
    module Patches
      # What Posse knows the gem by.
      module BasicFetch
        def retrieve_work = raise("Posse fetches")
      end
    end

    # Its slots are a set of jids in Redis.
    class Rule
      TAKE = "if redis.call('SCARD', KEYS[1]) < tonumber(ARGV[1]) then redis.call('SADD', KEYS[1], ARGV[2]) end " \
             "return redis.call('SISMEMBER', KEYS[1], ARGV[2])"

      def initialize(name, limit, key_suffix)
        @base_key = "slots:#{name}"
        @limit = limit
        @key_suffix = key_suffix
      end

      def dynamic? = !@key_suffix.nil? || @limit.respond_to?(:call)
      def limit(arguments) = @limit.respond_to?(:call) ? @limit.call(*arguments) : @limit
      def count(*arguments) = ask("SCARD", key(arguments))
      def take(jid, arguments) = ask("EVAL", TAKE, 1, key(arguments), limit(arguments), jid) == 1
      def free(jid, arguments) = ask("SREM", key(arguments), jid)

      private

      def key(arguments) = [@base_key, *@key_suffix&.call(*arguments)].join(":")
      def ask(*words) = Sidekiq.redis { |redis| redis.call(*words) }
    end

    Strategy = Struct.new(:concurrency, :threshold, :requeue_to)

    # Each class's rules.
    module Registry
      @strategies = {}

      def self.each(&block) = @strategies.each(&block)
      def self.get(name) = @strategies[name]

      def self.add(name, limit:, key_suffix: nil, to: nil)
        @strategies[name] = Strategy.new([Rule.new(name, limit, key_suffix)], [], to)
      end
    end

    def self.throttled?(json)
      job = JSON.parse(json)
      !Registry.get(job["class"]).concurrency.first.take(job["jid"], job["args"])
    rescue StandardError
      false
    end

    # Frees a job's slot.
    class Middleware
      def call(_worker, job, _queue)
        yield
      ensure
        Registry.get(job["class"])&.concurrency&.first&.free(job["jid"], job["args"])
      end
    end
  end
end

require "sidekiq/fetch"
Sidekiq::BasicFetch.prepend(Sidekiq::Throttled::Patches::BasicFetch)
Sidekiq.configure_server { |config| config.server_middleware { |chain| chain.add(Sidekiq::Throttled::Middleware) } }
