# frozen_string_literal: true

module Posse
  class Batch
    # Renews a filling's holds from a thread of its own, because the app may take any time between two pushes.
    class Lease
      # In seconds. A hold lasts three times as long.
      INTERVAL = 10

      def initialize(pool)
        @pool = pool
        @lock = Mutex.new
        @changed = ConditionVariable.new
        @holds = []
      end

      # Renews these holds from now on, in place of any others. The thread ends when there are none.
      def keep(holds)
        @lock.synchronize do
          @holds = holds
          @owner = Thread.current
          @changed.signal if holds.empty?
          @thread ||= Thread.new { nil while renew } if holds.any?
        end
      end

      private

      def renew
        holds = next_holds or return false
        Store::Script.call(:tend_holds, { renewed: holds }, pool: @pool)
        true
      rescue StandardError
        true # Redis may be back in time for the next renewal.
      end

      def next_holds
        @lock.synchronize do
          @changed.wait(@lock, INTERVAL) if @holds.any?
          @holds.any? && @owner.alive? ? @holds : @thread = nil
        end
      end
    end
  end
end
