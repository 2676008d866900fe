# frozen_string_literal: true

require_relative "../store"

module Posse
  class Batch
    # The pushes of a +jobs+ block, and of the blocks inside it, on their way to Redis.
    #
    # They are stored in one step when the outermost block ends. If there are too many for that, each open batch gets a
    # hold, which keeps it from ending until its block has.
    class Filling
      MAX_JIDS = 10_000
      REFUSALS = { "cancelled" => "has been cancelled", "finished" => "has finished", "deep" => "is 32 deep",
                   "made" => "has been made already" }.freeze

      # +marks+ are how many batches and jobs were waiting to be stored before its own.
      Block = Struct.new(:batch, :hold, :jids, :is_held, :marks)

      # A job that is waiting to be stored. Its +json+ is made at the push, because the caller may change the arguments
      # afterwards.
      Pending = Struct.new(:job, :json)

      # Prepended to Sidekiq's client.
      module Client
        private def raw_push(payloads)
          filling = Filling.current
          # A continuation stays where the running job is, even if it is pushed from a block.
          return super if filling.nil? || payloads.first["jid"] == Member.job&.fetch("jid", nil)

          payloads.each { |job| job["bid"] = filling.batch.bid }
          defined?(Sidekiq::Testing) && Sidekiq::Testing.enabled? ? super : filling.add(payloads)
        end
      end

      def self.current = Thread.current[:posse_filling]

      # +stub+ describes the batch if it is new.
      def self.within(batch, stub, &block) = (current || new).within(batch, stub, &block)

      def initialize
        @blocks = []
        @ended = []
        clear
      end

      def batch = @blocks.last.batch

      # Only a block that runs to its end counts. A timeout or a killed thread may leave it with no exception.
      def within(batch, stub)
        block = enter(batch, stub)
        yield
        leave(block)
        block.jids
      ensure
        abandon(block) if @blocks.last.equal?(block)
      end

      def add(payloads)
        sizes = @blocks.map { |block| block.batch.autoflush }
        block = @blocks.last
        payloads.each do |job|
          flush if sizes.all? && @jobs.size >= sizes.min
          @jobs << Pending.new(job, Deduplication.unstamped(job))
          block.jids = nil if block.jids&.size == MAX_JIDS
          block.jids&.push(job["jid"])
        end
        true
      end

      private

      def clear
        @new = []
        @jobs = []
        @tallies = []
        @ended.clear
      end

      def enter(batch, stub)
        @blocks << Block.new(batch, "hold:#{SecureRandom.hex(12)}", [], false, [@new.size, @jobs.size])
        @new << stub if stub
        announce
        @blocks.last
      end

      # Sidekiq's transaction-aware client defers no push while the second is set.
      def announce
        Thread.current[:posse_filling] = (self if @blocks.any?)
        Thread.current[:sidekiq_batch] = @blocks.last&.batch
      end

      def leave(block)
        @tallies << release(block, "succeeded") if block.is_held
        @ended << @blocks.pop
        announce
        flush if @blocks.empty?
      end

      # What has not been stored is dropped. A batch that lacks some of its jobs can finish, but never succeed.
      def abandon(block)
        @blocks.pop
        announce
        [@new, @jobs].zip(block.marks) { |waiting, mark| waiting.slice!(mark..) }
        @tallies << release(block, "cancelled") if block.is_held
        flush if @blocks.empty? && @tallies.any?
      rescue StandardError
        nil # The block's own error matters more.
      end

      def release(block, progress) = { bid: block.batch.bid, ids: [block.hold], progress: progress }

      def flush
        payloads = @jobs.map { |pending| Deduplication.payload(pending.job, pending.json) }
        outcome, details = Store::Script.call(:change_batches, changes, payloads)
        refuse(*details) if outcome == "refused"
        details.each { |index, twin| drop(@jobs[index].job, twin) }
        @blocks.each { |block| note_stored(block) }
        clear
      end

      def changes
        { id: SecureRandom.hex(12), by: Member.job&.fetch("jid", nil), new: @new, tallies: @tallies,
          holds: @blocks.map { |block| { bid: block.batch.bid, id: block.hold } },
          jobs: @jobs.each_with_index.map { |pending, index| entry(pending.job, index) } }
      end

      def note_stored(block)
        block.is_held = true
        block.marks = [0, 0]
      end

      def entry(job, index) = { bid: job["bid"], jid: job["jid"], **Deduplication.entry(job, index) }

      def drop(job, twin)
        Deduplication.log(job, twin)
        (@blocks + @ended).each { |block| block.jids&.delete(job["jid"]) }
      end

      def refuse(name, cause)
        raise NoSuchBatch, "there is no batch #{name}" if cause == "missing"
        raise ArgumentError, "the key of the queue #{name} is not a list" if cause == "queue"

        raise Closed, "the batch #{name} #{REFUSALS.fetch(cause)}, and takes no more"
      end
    end
  end
end
