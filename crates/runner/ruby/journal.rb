# frozen_string_literal: true

module Posse
  module Host
    # The runner's end of the memory that it shares with its pool. journal.rs has the layout, and the reasons.
    class Journal
      ENTRIES = 1024
      ENTRY_BYTES = 48
      BYTES = 8 + (ENTRIES * ENTRY_BYTES)
      NOTHING_DONE = [0, 0, 0].freeze
      WORD = [1].pack("S") == [1].pack("S<") ? :u64 : :U64

      # Nil where it cannot be had, as before Ruby 3.1.
      def self.open(path)
        is_warning = Warning[:experimental]
        Warning[:experimental] = false
        File.open(path, "r+") { |file| new(IO::Buffer.map(file, BYTES)) if file.size == BYTES }
      rescue NameError, SystemCallError
        nil
      ensure
        Warning[:experimental] = is_warning
      end

      attr_reader :position

      def initialize(page)
        @page = page
        @position = 0
      end

      def promised = @page.get_value(WORD, 0)

      # False if the ring is full.
      def write(done, started, tid)
        at = 8 + (@position % ENTRIES * ENTRY_BYTES)
        return false unless @page.get_value(WORD, at + 40).zero?

        id, micros, cpu = done || NOTHING_DONE
        @page.set_string([id, micros, cpu, started, tid, id + micros + cpu + started + tid + 1].pack("Q6"), at)
        @position += 1
      end
    end
  end
end
