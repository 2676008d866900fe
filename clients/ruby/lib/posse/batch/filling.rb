# frozen_string_literal: true

require_relative "../store"
require_relative "block"
require_relative "lease"
require_relative "transactions"

module Posse
  class Batch
    # The pushes of a +jobs+ block, and of the blocks inside it, on their way to Redis.
    #
    # They are stored in one step when every block has ended. If there are too many for that, each block that has not
    # ended gets a hold, which keeps its batch from ending.
    class Filling
      REFUSALS = { "cancelled" => "has been cancelled", "finished" => "has finished", "deep" => "is 32 deep",
                   "made" => "has been made already", "torn" => "has only some of its jobs" }.freeze

      # A job that is waiting to be stored. Its +json+ is made at the push, because the caller may change the arguments
      # afterwards.
      Pending = Struct.new(:job, :json, :block)

      # Prepended to Sidekiq's client.
      module Client
        private def raw_push(payloads)
          filling = Filling.current
          # A continuation stays where the running job is, even if it is pushed from a block.
          return super if filling.nil? || payloads.first["jid"] == Member.job&.fetch("jid", nil)

          payloads.each { |job| job["bid"] = filling.batch.bid }
          defined?(Sidekiq::Testing) && Sidekiq::Testing.enabled? ? super : filling.add(payloads, @redis_pool)
        end
      end

      def self.current = Thread.current[:posse_filling]

      def initialize
        @pool = Sidekiq.redis_pool
        @same_pools = { @pool => true }.compare_by_identity
        @lease = Lease.new(@pool)
        # The blocks that Redis has yet to hear the end of, and those among them that this thread is inside.
        @blocks = []
        @stack = []
        @jobs = []
      end

      def batch = @stack.last.batch

      # Whether a block waits for a commit. A later block of the same batch must then wait with it.
      # The transaction may have ended without a word to us, because Rails skips all callbacks after one that raises.
      def waiting? = @blocks.any? { |block| block.state == :waiting } && Transactions.within?(@outermost)

      # Only a block that runs to its end counts. A timeout or a killed thread may leave it with no exception.
      def fill(batch, stub, &body)
        Transactions.watch
        block = Block.new(batch, stub, @stack.last || @blocks.find { |other| other.state == :waiting })
        @blocks << block
        inside(block, &body)
        leave(block)
        block.jids
      ensure
        abandon(block) if block&.state == :open
      end

      def add(payloads, pool)
        check_same_redis(pool, payloads.first)
        block = @stack.last
        pending = payloads.map { |job| Pending.new(job, Deduplication.unstamped(job), block) }
        payloads.each { |job| block.note(job) }
        Transactions.as_a_push { keep(pending, block) }
        true
      end

      # Gives a callback that calls +callback+ inside the present block, even if that has been left by then.
      def defer(callback)
        block = @stack.last
        block.lineage.each { |outer| outer.deferred += 1 }
        proc do
          block.lineage.each { |outer| outer.deferred -= 1 }
          resume(block, &callback)
        end
      end

      private

      def keep(pending, block)
        return if block.abandoned?

        sizes = block.lineage.map { |outer| outer.batch.autoflush }
        pending.each do |one|
          flush if sizes.all? && @jobs.size >= sizes.min
          @jobs << one
        end
      end

      def inside(block)
        outer = Thread.current[:posse_filling]
        outer_batch = Thread.current[:sidekiq_batch]
        @stack.push(block)
        Thread.current[:posse_filling] = self
        Thread.current[:sidekiq_batch] = block.batch # Sidekiq's transaction-aware client then defers no push.
        yield
      ensure
        @stack.pop
        Thread.current[:posse_filling] = outer
        Thread.current[:sidekiq_batch] = outer_batch
      end

      # A deferred push that fails leaves its block without one of its jobs.
      def resume(block, &callback)
        has_returned = false
        inside(block, &callback).tap { has_returned = true }
      ensure
        abandon(block) if !has_returned && block.state == :waiting
      end

      def leave(block)
        return finish(block) unless block.deferred.positive? && Transactions.open?

        block.state = :waiting
        @outermost = Transactions.outermost
        renew_holds
        Transactions.at_end(committed: -> { finish(block) }, rolled_back: proc { abandon(block) })
      end

      def finish(block)
        return if block.abandoned?

        block.state = :ended
        flush_if_whole
      end

      def flush_if_whole
        flush if @blocks.any? && @blocks.all? { |block| block.state == :ended }
      rescue Exception
        @blocks.dup.each { |block| abandon(block, is_last: true) }
        raise
      end

      # What has not been stored is dropped. A batch that lacks some of its jobs can finish, but never succeed.
      def abandon(block, is_last: false)
        block.state = :abandoned
        abandoned, @blocks = @blocks.partition(&:abandoned?)
        @jobs.reject! { |pending| pending.block.abandoned? }
        renew_holds
        give_up(abandoned.select(&:is_held).map(&:hold))
        flush_if_whole unless is_last
      end

      def give_up(holds)
        Store::Script.call(:tend_holds, { abandoned: holds }, pool: @pool) if holds.any?
      rescue StandardError
        nil # The block's own error matters more, and the holds lapse by themselves.
      end

      def flush
        payloads = @jobs.map { |pending| Deduplication.payload(pending.job, pending.json) }
        outcome, details = Store::Script.call(:change_batches, changes, payloads, pool: @pool)
        refuse(*details) if outcome == "refused"
        details.each { |index, twin| drop(@jobs[index], twin) }
        @jobs = []
        @blocks.each { |block| note_stored(block) }.reject! { |block| block.state == :ended }
        renew_holds
      end

      def changes
        unstored = @blocks.reject { |block| block.stub.stored? }.uniq(&:stub)
        { id: SecureRandom.hex(12), by: Member.job&.fetch("jid", nil), holds: @blocks.map(&:hold),
          new: unstored.map { |block| block.stub.entry(block.last_queue || Member.job&.fetch("queue", nil)) },
          jobs: @jobs.each_with_index.map { |pending, index| entry(pending.job, index) } }
      end

      def note_stored(block)
        block.is_held = true
        block.stub.stored!
      end

      # A waiting block's hold must be able to lapse, because Rails skips our callbacks if an earlier one raises.
      def renew_holds = @lease.keep(@blocks.select { |block| block.is_held && block.state == :open }.map(&:hold))

      def entry(job, index) = { bid: job["bid"], jid: job["jid"], **Deduplication.entry(job, index) }

      def drop(pending, twin)
        Deduplication.log(pending.job, twin)
        pending.block.jids&.delete(pending.job["jid"])
      end

      def refuse(name, cause)
        raise NoSuchBatch, "there is no batch #{name}" if cause == "missing"
        raise ArgumentError, "the key of the queue #{name} is not a list" if cause == "queue"
        raise ArgumentError, "the key #{name} has the wrong type" if cause == "key"

        raise Closed, "the batch #{name} #{REFUSALS.fetch(cause)}, and takes no more"
      end

      def check_same_redis(pool, job)
        return if @same_pools.fetch(pool) { @same_pools[pool] = same_redis?(pool) }

        raise ArgumentError, "#{job["wrapped"] || job["class"]} is for another Redis, and a batch's jobs must be on " \
                             "the batch's own; push it outside the block"
      end

      # Two pools may reach one Redis by any addresses, so a key is written through one and read through the other.
      def same_redis?(pool)
        probe = Store::Keys::BATCH_CALL + SecureRandom.hex(12)
        @pool.with { |redis| redis.call("SET", probe, 1, "EX", 5) }
        !pool.with { |redis| redis.call("GET", probe) }.nil?
      end
    end
  end
end
