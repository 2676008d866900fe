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
          return unless job["bid"].is_a?(String)

          Store::Script.call(:mark_batch, { bid: job["bid"], ids: [job["jid"].to_s], progress: progress })
        end

        # Active Job retries by pushing a new Sidekiq job and letting the old one succeed, so the new one must join.
        def rejoin(payloads)
          running = job
          again = payloads.first
          return unless running&.key?("bid") && payloads.one? && again["jid"] != running["jid"]
          return unless active_job_id(again) && active_job_id(again) == active_job_id(running)

          batch = Batch.new(running["bid"])
          batch.jobs { Filling.current.add([again.merge!("bid" => batch.bid)]) } || true
        rescue NoSuchBatch
          nil
        end

        private

        def active_job_id(job) = (job["args"].first["job_id"] if job["wrapped"] && job["args"].first.is_a?(Hash))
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
