# frozen_string_literal: true

module Posse
  class Batch
    # How far a batch had come when this was made. The counts are of its own jobs, and not of its children's.
    class Status
      attr_reader :bid

      # A callback may run after its batch has been forgotten.
      def initialize(bid, may_be_gone: false)
        @bid = bid.to_s
        @fields = read
        raise NoSuchBatch, "there is no batch #{@bid}" unless may_be_gone || @fields.key?("lifetime")
      end

      def description = @fields.fetch("description", "")
      def tags = JSON.parse(@fields.fetch("tags", "[]"))
      def parent_bid = @fields["parent"]
      def callback_queue = @fields["callback_queue"]
      def linger = count("linger") / 1000.0
      def lifetime = count("lifetime") / 1000.0
      def child_count = count("children")

      def total = count("total")
      def succeeded = count("succeeded")
      def expired = count("expired")
      def cancelled = count("cancelled")
      def dead = count("dead")
      def failures = count("retrying") + dead
      def pending = count("fresh") + failures

      %w[created_at complete_at success_at death_at finish_at].each do |name|
        define_method(name) { Time.at(Rational(count(name), 1000)) if @fields.key?(name) }
      end

      def complete? = @fields.key?("complete_at")
      def success? = @fields.key?("success_at")
      def dead? = @fields.key?("death_at")
      def finished? = @fields.key?("finish_at")

      # Also if it is cancelled, or is part of a batch that is either.
      def invalidated?
        @fields.key?("invalidated_at") || @fields.key?("cancelled_at") ||
          (!parent_bid.nil? && Status.new(parent_bid, may_be_gone: true).invalidated?)
      end

      def expires_at = Time.now + (ask("PTTL", Store::Keys::BATCH + bid) / 1000.0)

      def failed_jids = members.filter_map { |id, state| id if %w[retrying dead].include?(state) }
      def dead_jids = members.filter_map { |id, state| id if state == "dead" }

      # Each member that has not succeeded, and its state.
      def members
        return enum_for(:members) unless block_given?

        cursor = "0"
        loop do
          cursor, found = ask("HSCAN", Store::Keys::MEMBERS + bid, cursor, "COUNT", 500)
          found.each_slice(2) { |pair| yield pair } # rubocop:disable Style/ExplicitBlockArgument
          break if cursor == "0"
        end
      end

      def data
        { bid: bid, description: description, parent_bid: parent_bid, is_complete: complete?, total: total,
          pending: pending, failures: failures, created_at: created_at&.to_f }
      end

      # Waits until the batch is complete.
      def poll(interval = 1)
        sleep interval until (@fields = read).empty? || complete?
      end
      alias join poll

      # Its jobs still run, and no more callbacks do. Its parent stops waiting for it.
      def delete
        Store::Script.call(:mark_batch, { bid: parent_bid, ids: ["batch:#{bid}"], progress: "removed" }) if parent_bid
        ask("UNLINK", Store::Keys::BATCH + bid, Store::Keys::MEMBERS + bid)
        ask("ZREM", Store::Keys::BATCHES, bid)
        nil
      end

      private

      def read = ask("HGETALL", Store::Keys::BATCH + bid).then { |all| all.is_a?(Hash) ? all : all.each_slice(2).to_h }
      def count(name) = @fields[name].to_i
      def ask(*words) = Sidekiq.redis { |redis| redis.call(*words) }
    end
  end

  # Every batch's status, those that have not succeeded first.
  class BatchSet
    include Enumerable

    def size = Sidekiq.redis { |redis| redis.call("ZCOUNT", Store::Keys::BATCHES, (Time.now.to_f * 1000).to_i, "+inf") }

    def each
      return enum_for(:each) unless block_given?

      0.step(by: 100) do |first|
        bids = Sidekiq.redis { |redis| redis.call("ZRANGE", Store::Keys::BATCHES, first, first + 99, "REV") }
        bids.map { |bid| Batch::Status.new(bid, may_be_gone: true) }.each { |status| yield status if status.created_at }
        break if bids.size < 100
      end
    end

    def scan_tags(tag, &block) = lazy.select { |status| status.tags.include?(tag) }.map(&:bid).each(&block)
  end

  class Batch
    # The same for the batches in which a job has died.
    class DeadSet < BatchSet
      def size = count

      def each
        return enum_for(:each) unless block_given?

        super { |status| yield status if status.dead? }
      end
    end
  end
end
