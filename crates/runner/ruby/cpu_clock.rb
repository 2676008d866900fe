# frozen_string_literal: true

module Posse
  module Host
    # A thread's CPU time, in microseconds. Reading that is a system call, which a run of very short jobs is spared.
    class CpuClock
      # A job that is shorter than this is taken to have computed all the while.
      VERY_SHORT = 100
      # The same goes for a busy thread, for this long after a reading.
      FRESH = 500

      def initialize
        @read_at = @reading = @began = 0
      end

      def sleep = (@read_at = 0)

      def start(now)
        @began = now - @read_at < FRESH ? @reading + now - @read_at : read(now)
      end

      # The CPU time of the job that has just ended.
      def stop(now, took) = took < VERY_SHORT ? took : (read(now) - @began).clamp(0..)

      private

      def read(now)
        @read_at = now
        @reading = Process.clock_gettime(Process::CLOCK_THREAD_CPUTIME_ID, :microsecond)
      end
    end
  end
end
