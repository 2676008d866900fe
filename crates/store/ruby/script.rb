# frozen_string_literal: true

require "digest"
require "json"

# Calls the Lua scripts that Ruby shares with the daemon. They are all in LUA, which is generated with Keys.
module Script
  SHA = Digest::SHA1.hexdigest(LUA).freeze

  # The script names each of +payloads+ by its position, which is 2 for the first.
  def self.call(name, arguments, payloads = [], pool: Sidekiq.redis_pool)
    words = [0, JSON.generate({ script: name, **arguments.compact }), *payloads]
    pool.with { |redis| following_failover(redis) { evaluate(redis, words) } }
  end

  def self.evaluate(redis, words)
    redis.call("EVALSHA", SHA, *words)
  rescue StandardError => e
    e.message.include?("NOSCRIPT") ? redis.call("EVAL", LUA, *words) : raise
  end

  # After a failover the connection may still lead to the old primary, which refuses a script at its first write.
  def self.following_failover(redis)
    yield
  rescue StandardError => e
    raise unless e.message.match?(/READONLY|NOREPLICAS/)

    redis.close
    yield
  end
  private_class_method :evaluate, :following_failover
end
