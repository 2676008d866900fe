# frozen_string_literal: true

module Posse
  module Host
    # Passes due jobs through the app's client middleware. The pool holds them meanwhile, and does the push itself.
    class DueJobs
      # A client that keeps what it would have pushed.
      class Client < Sidekiq::Client
        # Nil if the middleware stops the push.
        def would_push(job)
          @pushed = nil
          push(job)
          @pushed
        end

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

      # Each answer goes at once. Middleware that takes a lock would stop a job that a crash sent through it again.
      def prepare(id, json)
        job = Sidekiq.load_json(json)
        pushed = (@client ||= Client.new).would_push(job)
        @wire.event(:prepared, id: id, changes: pushed && Text.changes(json, pushed))
      rescue Exception => e
        # Sidekiq would lose the job here. It is enqueued as it was.
        name = ", #{job["wrapped"] || job["class"]} JID-#{job["jid"]}" if job
        Failure.report(e, { context: "Client middleware failed on a due job#{name}" })
        @wire.event(:prepared, id: id, changes: { set: [], removed: [] })
      end
    end
  end
end
