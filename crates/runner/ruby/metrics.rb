# frozen_string_literal: true

module Posse
  module Host
    # Prepended to the tracker behind Sidekiq's Metrics page. It counts a success in one step, and adds those counts to
    # the tracker's own just before they are written.
    module Metrics
      def self.install
        return unless defined?(Sidekiq::Metrics::ExecutionTracker) && !Host.sidekiq_since?("9.0.0")

        tracker = Sidekiq::Metrics::ExecutionTracker
        tracker.prepend(self) if %i[track flush].all? { |name| Patches.stock?(tracker.instance_method(name)) }
      end

      # No other thread runs within the line that counts, so it needs no lock.
      def track(queue, name)
        began = Process.clock_gettime(Process::CLOCK_MONOTONIC, :millisecond)
        result = yield
        took = Process.clock_gettime(Process::CLOCK_MONOTONIC, :millisecond) - began
        ((@posse_successes ||= {})[name] ||= Hash.new(0))[took] += 1
        result
      rescue Exception => e
        super(queue, name) { raise e }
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
