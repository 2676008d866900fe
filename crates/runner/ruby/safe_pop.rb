# frozen_string_literal: true

module Posse
  module Host
    # For the object with which Sidekiq's poller enqueues due jobs, where the app has its own.
    #
    # Sidekiq takes a due job out of its set and then pushes it, so a crash in between loses it. This only puts the job
    # off, and takes it out when it is asked for the next, by which time the push is done.
    module SafePop
      DELAY = 60
      SCRIPT = <<~LUA
        if ARGV[3] ~= '' and tonumber(redis.call('ZSCORE', KEYS[1], ARGV[3])) == tonumber(ARGV[4]) then
          redis.call('ZREM', KEYS[1], ARGV[3])
        end
        local job = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, 1)[1]
        if job then
          redis.call('ZADD', KEYS[1], ARGV[2], job)
        end
        return job
      LUA

      def self.fit(enq)
        pop = enq.method(:zpopbyscore) if enq.respond_to?(:zpopbyscore, true)
        enq.extend(self) if pop && Patches.stock?(pop)
      end

      # A push that raised has left its job in the set, for a later pass.
      def enqueue_jobs(...)
        super
      ensure
        @posse_pushed = nil
      end

      # Sidekiq's loop must come round once more, for the last job to be taken out.
      def terminate = (@posse_is_done = true)

      private

      def zpopbyscore(redis, keys:, argv:)
        later = format("%.6f", Time.now.to_f + DELAY)
        arguments = [@posse_is_done ? "-1" : argv.first, later, *(@posse_pushed || ["", ""])]
        job = if redis.class.name.include?("RedisClient")
                redis.call("EVAL", SCRIPT, 1, *keys, *arguments)
              else
                redis.eval(SCRIPT, keys: keys, argv: arguments)
              end
        @posse_pushed = job && [job, later]
        job
      end
    end
  end
end
