# frozen_string_literal: true

require "digest"
require "json"

module Posse
  # One of the Lua scripts that the gem shares with the daemon.
  class Script
    def self.read(name) = File.read("#{__dir__}/lua/#{name}.lua")

    def initialize(body, *libraries)
      @source = ["--!df flags=allow-undeclared-keys\n", *["common", *libraries].map { |name| Script.read(name) },
                 "return guard(function()\n", Script.read(body), "end)\n"].join.freeze
      @sha = Digest::SHA1.hexdigest(@source)
    end

    # The script names each of +payloads+ by its position, which is 2 for the first.
    def call(arguments, payloads = [])
      words = [0, JSON.generate(arguments.compact), *payloads]
      Sidekiq.redis do |redis|
        redis.call("EVALSHA", @sha, *words)
      rescue StandardError => e
        e.message.include?("NOSCRIPT") ? redis.call("EVAL", @source, *words) : raise
      end
    end
  end
end
