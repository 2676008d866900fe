# frozen_string_literal: true

module Posse
  module Host
    # Passes due jobs through the app's client middleware. The pool holds them meanwhile, and does the push itself.
    class DueJobs
      # A client that keeps what it would have pushed.
      class Client < Sidekiq::Client
        attr_reader :pushed

        private def raw_push(payloads) = (@pushed = payloads.first)
      end

      def initialize(wire)
        @wire = wire
        @orders = Queue.new
        Thread.new { loop { prepare(*@orders.pop.values_at("id", "job")) } }
      end

      def <<(order)
        @orders << order
      end

      private

      def prepare(id, json)
        client = Client.new
        client.push(Sidekiq.load_json(json))
        @wire.event(:prepared, id: id, changes: client.pushed && Text.changes(json, client.pushed))
      rescue Exception => e
        # Sidekiq would lose the job here. It is enqueued as it was.
        Failure.report(e, { context: "Client middleware failed on a due job" })
        @wire.event(:prepared, id: id, changes: { set: [], removed: [] })
      end
    end
  end
end
