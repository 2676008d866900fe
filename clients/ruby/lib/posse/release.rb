# frozen_string_literal: true

require_relative "store"

module Posse
  # Does what `posse release` does, for an app that no longer has the binary.
  module Release
    # The bytes of payloads that one script may move, and how many of a stopped pool's jobs.
    BUDGET = 4 << 20
    MOVED_AT_ONCE = 20
    # A pool's field for a job: its id, a plus if the payload has a key of its own, and the key that it came from.
    FIELD = /\A(?<id>\d+)(?<large>\+)?:(?<source>.*)\z/m

    class << self
      # Says how many jobs were returned.
      def call
        nil while Store::Script.call(:restore, { token: "" })
        released = Store::HeldBack.by_queue.sum { |queue, held| held.waitlists.sum { |name| empty(name, queue) } }
        # These left their lanes first, so they must end up in front.
        released + ask("ZRANGE", Store::Keys::LEASES, 0, -1).sum { |identity| recover(identity) }
      end

      private

      def ask(*words) = Sidekiq.redis { |redis| redis.call(*words) }

      # It stops soon after the size that it found, because a pool that is still working would put jobs back for ever.
      def empty(waitlist, queue)
        size, = Store::Script.call(:count_waitlists, { names: [waitlist] })
        released = 0
        while released <= size
          count = Store::Script.call(:release, { name: waitlist, queue: queue, kept: {}, budget: BUDGET })
          break if count.zero?

          released += count
        end
        released
      end

      # A pool whose lease has not run out may be alive, and keeps its jobs.
      def recover(identity)
        pool = { identity: identity, held: Store::Keys::HELD + identity }
        fields = Store::Script.call(:revoke, { **pool, is_certain: false }) or return leave(identity)
        fields = fields.filter_map { |field| FIELD.match(field) }.sort_by { |field| -field[:id].to_i }
        results = fields.each_slice(MOVED_AT_ONCE).flat_map do |some|
          Store::Script.call(:move, { moves: some.map { |field| move(identity, field) } })
        end
        Store::Script.call(:forget, { **pool, host_slot: Store::Keys::ISOLATED + identity.sub(/(:[^:]*){2}\z/, "") })
        results.count(0)
      end

      def leave(identity)
        Sidekiq.logger.warn("Posse.release leaves the jobs of #{identity}, whose lease has not run out; " \
                            "once that pool has stopped or its lease has run out, call it again")
        0
      end

      def move(identity, field)
        large = "#{Store::Keys::LARGE}#{identity}:#{field[:id]}" if field[:large]
        from = { kind: "held", key: Store::Keys::HELD + identity, field: field.string, large: large }.compact
        { step: "one", from: from, to: home(field[:source]) }
      end

      def home(source)
        return { kind: "set", key: source, score: Time.now.to_f } if %w[schedule retry].include?(source)

        prefix = Store::Keys::QUEUE
        queue = source.start_with?(prefix) ? source.delete_prefix(prefix) : source.partition("@").last
        { kind: "queue", name: queue, is_first: true }
      end
    end
  end
end
