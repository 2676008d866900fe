# frozen_string_literal: true

module Posse
  class Batch
    # What a running job can ask of its batch. Posse::Worker includes it.
    module Member
      # Counts the members that a plain Sidekiq runs. A Posse pool does that itself, as it settles each.
      class Middleware
        def call(_worker, job, _queue)
          outer = Thread.current[:posse_member]
          Thread.current[:posse_member] = job
          yield.tap { Member.tally(job, "succeeded") }
        rescue Exception => e
          is_cut_short = [e, e.cause].compact.any? { |link| INTERRUPTIONS.include?(link.class.name) }
          Member.tally(job, "retrying") unless is_cut_short
          raise
        ensure
          Thread.current[:posse_member] = outer
        end
      end

      INTERRUPTIONS = %w[Sidekiq::Shutdown Sidekiq::Job::Interrupted].freeze

      class << self
        # The payload of the job that this thread is running.
        def job = Posse.hosted? ? Host::Execution.current&.job : Thread.current[:posse_member]

        def tally(job, progress)
          MARK.call({ bid: job["bid"], ids: [job["jid"].to_s], progress: progress }) if job["bid"].is_a?(String)
        end

        # Active Job retries by pushing a new Sidekiq job and letting the old one succeed, so the new one must join.
        def rejoin(payloads)
          running = job
          return unless running&.fetch("bid", nil) && payloads.one? && payloads.first["jid"] != running["jid"]

          ids = [running, payloads.first].map do |one|
            one["args"].first["job_id"] if one["wrapped"] && one["args"].first.is_a?(Hash)
          end
          return unless ids.first && ids.uniq.one?

          batch = Batch.new(running["bid"])
          batch.jobs { Filling.current.add([payloads.first.merge!("bid" => batch.bid)]) }
        rescue NoSuchBatch
          nil
        end
      end

      def bid = Member.job&.fetch("bid", nil)

      def batch = bid && Batch.new(bid)

      def valid_within_batch?
        bid.nil? || batch.valid?
      rescue NoSuchBatch
        false
      end
    end
  end
end
