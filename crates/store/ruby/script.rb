# frozen_string_literal: true

require "digest"
require "json"

# Calls the Lua scripts that Ruby shares with the daemon. They are all in LUA, which is generated with Keys.
module Script
  SHA = Digest::SHA1.hexdigest(LUA).freeze

  # The script names each of +payloads+ by its position, which is 2 for the first.
  def self.call(name, arguments, payloads = [], pool: Sidekiq.redis_pool)
    words = [0, JSON.generate({ script: name, **arguments.compact }), *payloads]
    pool.with do |redis|
      redis.call("EVALSHA", SHA, *words)
    rescue StandardError => e
      e.message.include?("NOSCRIPT") ? redis.call("EVAL", LUA, *words) : raise
    end
  end
end
