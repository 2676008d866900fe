# frozen_string_literal: true

require "digest"
require "json"

require_relative "keys"

module Posse
  # The Lua scripts that the gem shares with the daemon. They are all in one generated file.
  module Script
    SOURCE = File.read("#{__dir__}/scripts.lua").freeze
    SHA = Digest::SHA1.hexdigest(SOURCE).freeze

    # The script names each of +payloads+ by its position, which is 2 for the first.
    def self.call(name, arguments, payloads = [], pool: Sidekiq.redis_pool)
      words = [0, JSON.generate({ script: name, **arguments.compact }), *payloads]
      pool.with do |redis|
        redis.call("EVALSHA", SHA, *words)
      rescue StandardError => e
        e.message.include?("NOSCRIPT") ? redis.call("EVAL", SOURCE, *words) : raise
      end
    end
  end
end
