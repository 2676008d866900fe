# frozen_string_literal: true

module Posse
  module Host
    # Tells Posse's other processes the Redis login as it is now, where the app computes its password.
    class Login
      attr_reader :socket_name

      def initialize(identity, options)
        @socket_name = "posse-login-#{identity.split(":").last}"
        @options = options
        Thread.new { serve }.name = "posse login"
      end

      private

      def serve
        server = UNIXServer.new("\0#{@socket_name}")
        loop { answer(server.accept) }
      rescue SystemCallError # The runner before this one has the name, and answers for as long as it lives.
        server&.close
        sleep 0.2
        retry
      end

      def answer(asker)
        return unless [0, Process.euid].include?(asker.getpeereid.first)

        asker.write(JSON.generate(RedisOptions.for_pool(@options)))
      rescue StandardError => e
        Failure.report(e, { context: "Error getting the Redis password" }) unless e.is_a?(Errno::EPIPE)
      ensure
        asker.close
      end
    end
  end
end
