# frozen_string_literal: true

require "securerandom"

module Posse
  class Batch
    # One call of a batch's +jobs+.
    #
    # It is :open while it runs, and :waiting while some of its pushes wait for a transaction to commit. It has :ended
    # once it has all its jobs, and is :abandoned if it raised, was left early or was rolled back.
    class Block
      MAX_JIDS = 10_000

      # +jids+ is nil once there are too many. +last_queue+ is that of its last job that Ruby can run.
      attr_reader :batch, :stub, :parent, :jids, :last_queue
      # +deferred+ counts its pushes that wait for a commit. It +is_held+ once Redis has its hold.
      attr_accessor :state, :deferred, :is_held

      def initialize(batch, stub, parent)
        @batch = batch
        @stub = stub
        @parent = parent
        @state = :open
        @deferred = 0
        @jids = []
        @id = "hold:#{SecureRandom.hex(12)}"
        @by = Member.job&.fetch("jid", nil)
      end

      # As the scripts know it.
      def hold = { bid: batch.bid, id: @id, by: @by, is_last: state == :ended }.compact

      # This block, and those that it is inside.
      def lineage = [self, *parent&.lineage]

      def abandoned? = state == :abandoned || (!parent.nil? && parent.abandoned?)

      def note(job)
        @jids = nil if @jids&.size == MAX_JIDS
        @jids&.push(job["jid"])
        @last_queue = job["queue"] if job["queue"] != @last_queue && ruby_class?(job["class"])
        parent&.note_queue(@last_queue)
      end

      protected

      # A batch that has only children takes their queue.
      def note_queue(queue)
        @last_queue ||= queue
        parent&.note_queue(queue)
      end

      private

      # The queue of a Rust worker or a command may have no Ruby to run a callback.
      def ruby_class?(name)
        Object.const_defined?(name.to_s)
      rescue NameError
        false
      end
    end
  end
end
