# frozen_string_literal: true

module Posse
  module Host
    # Wraps the tracker behind Sidekiq's Metrics page. It counts a success in one step, and adds those counts to
    # the tracker's own just before they are written.
    module Metrics
      def self.install
        return unless defined?(Sidekiq::Metrics::ExecutionTracker)

        tracker = Sidekiq::Metrics::ExecutionTracker
        is_stock = %i[track flush].all? { |name| Patches.stock?(tracker.instance_method(name)) }
        Store::Wrapping.wrap(tracker, self) if is_stock
      end

      def track(queue, name)
        began = Host.micros
        yield.tap { posse_count(name, began) }
      rescue Exception => e
        super(queue, name) { raise e } unless SIDEKIQ.silent?(e)
        posse_count(name, began) # An iterable job that is interrupted has not failed.
        raise
      end

      # No other thread runs within the line that counts, so it needs no lock.
      def posse_count(name, began)
        took = (Host.micros / 1000) - (began / 1000)
        ((@posse_successes ||= {})[name] ||= Hash.new(0))[took] += 1
      end

      def flush(...)
        successes = @posse_successes
        @posse_successes = nil
        @lock.synchronize do
          successes&.to_a&.each do |name, times|
            times.to_a.each do |took, runs|
              add(name, took, runs)
            end
          end
        end
        super
      end

      private

      def add(name, took, runs)
        { "p" => runs, "ms" => took * runs }.each do |measure, amount|
          @jobs["#{name}|#{measure}"] += amount
          @totals[measure] += amount
        end
        bucket = Sidekiq::Metrics::Histogram::BUCKET_INTERVALS.index { |bound| took < bound }
        counter = @grams[name].buckets[bucket]
        runs.times { counter.increment }
      end
    end
  end
end
