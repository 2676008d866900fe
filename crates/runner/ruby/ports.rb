# frozen_string_literal: true

module Posse
  module Host
    # Watches for a port that the app cannot have while its predecessor lives. Gems often rescue that error, or let it
    # end a thread, and the port would then be missing for good.
    class Ports
      def initialize(boot)
        @boot = boot
        @errors = []
        @watch = TracePoint.new(:raise) do |event|
          @errors << event.raised_exception if event.raised_exception.is_a?(Errno::EADDRINUSE)
        end
        @watch.enable
      end

      def busy = @errors.map { |error| Text.message(error) }.uniq.first(100)

      # A port that the predecessor found busy too is somebody else's.
      def check
        clash = @errors.find { |error| !@boot["busy_ports"].include?(Text.message(error)) }
        raise clash if clash && @boot["has_predecessor"]
      end

      def close
        @watch.disable
        check
      end
    end
  end
end
