# frozen_string_literal: true

module Posse
  module Host
    # Watches for a port that the app cannot have while its predecessor lives. Gems often rescue that error, or let it
    # end a thread, and the port would then be missing for good.
    class Ports
      def initialize
        @watch = TracePoint.new(:raise) do |event|
          @error ||= event.raised_exception if event.raised_exception.is_a?(Errno::EADDRINUSE)
        end
        @watch.enable
      end

      def check = (raise @error if @error)

      def close
        @watch.disable
        check
      end
    end
  end
end
