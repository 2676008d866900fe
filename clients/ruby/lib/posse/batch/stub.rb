# frozen_string_literal: true

module Posse
  class Batch
    # A batch's settings and callbacks, from its first block until Redis has them.
    class Stub
      LONGEST = 3650 * 86_400

      # +callbacks+ are pairs of an event and a job, or nil if the batch is in Redis already.
      def initialize(batch, callbacks)
        @batch = batch
        @callbacks = callbacks
      end

      def stored? = @callbacks.nil?

      def stored! = (@callbacks = nil)

      # As the script takes it. A callback that has no queue of its own goes to +queue+.
      def entry(queue)
        fields = settings.merge(callbacks(@batch.callback_queue ? nil : queue))
        { bid: @batch.bid, parent: @batch.parent_bid, fields: fields.flatten.map(&:to_s) }.compact
      end

      private

      def settings
        { description: @batch.description, tags: JSON.generate(Array(@batch.tags)), lifetime: millis(@batch.lifetime),
          linger: millis(@batch.linger), callback_queue: @batch.callback_queue }.compact
      end

      def callbacks(queue)
        @callbacks.group_by(&:first).to_h do |event, pairs|
          ["on_#{event}", JSON.generate(pairs.map { |_, job| Callback.entry(job, queue) })]
        end
      end

      def millis(seconds) = (seconds.to_f.clamp(1, LONGEST) * 1000).to_i
    end
  end
end
