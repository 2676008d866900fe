# frozen_string_literal: true

module Posse
  class Batch
    # The job that calls a batch's callback.
    class Callback
      include Sidekiq::Worker

      # A client that keeps what it would have pushed.
      class Client < Sidekiq::Client
        attr_reader :pushed

        private def raw_push(payloads) = (@pushed = payloads.first)
      end

      # Passes a job through the client middleware now, since Redis itself will enqueue it. It is in the parent batch.
      def self.prepare(item, batch)
        client = Client.new
        item = wrapped(item) if item["class"].respond_to?(:perform_later)
        client.push(item.merge({ "queue" => batch.callback_queue&.to_s }.compact))
        job = client.pushed&.except("posse_unique", "enqueued_at", "at", "bid") or return
        job.merge({ "posse_callback_of" => batch.bid, "bid" => batch.parent_bid }.compact)
      end

      # An Active Job as its adapter would push it.
      def self.wrapped(item)
        job = item["class"].new(*item["args"])
        is_renamed = defined?(Sidekiq::ActiveJob::Wrapper)
        wrapper = is_renamed ? Sidekiq::ActiveJob::Wrapper : ::ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper
        { "class" => wrapper, "wrapped" => job.class, "queue" => job.queue_name, "args" => [job.serialize] }
      end

      # A prepared job as its batch stores it. If it is of this class and nothing has routed it, it goes to +queue+,
      # because an app need not work the default queue at all.
      def self.entry(job, queue)
        job = job.merge("queue" => queue) if queue && job["class"] == name && job["queue"].to_s == "default"
        { queue: job["queue"].to_s, jid: job["jid"], payload: Sidekiq.dump_json(job),
          is_in_seconds: Sidekiq::VERSION.to_i < 8 }
      end

      def perform(event, target, bid, options)
        name, method = target.split("#", 2)
        Object.const_get(name).new.public_send(method || "on_#{event}", Status.new(bid, may_be_gone: true), options)
      end
    end
  end
end
