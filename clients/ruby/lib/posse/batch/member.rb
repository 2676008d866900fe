# frozen_string_literal: true

module Posse
  class Batch
    # What a running job can ask of its batch. Posse::Worker includes it.
    module Member
      class << self
        # The payload of the job that this thread is running.
        def job = Run.job_of(Thread.current)

        # Counts a member that no pool has settled.
        def tally(job, progress)
          return unless job["bid"].is_a?(String)

          Store::Script.call(:mark_batch, { bid: job["bid"], ids: [job["jid"].to_s], progress: progress })
        end
      end

      # Sidekiq's +perform_inline+ calls this.
      attr_writer :bid

      def bid = @bid || posse_running_job&.fetch("bid", nil)

      def batch = bid && Batch.new(bid)

      def valid_within_batch?
        bid.nil? || batch.valid?
      rescue NoSuchBatch
        false
      end

      private

      # A job may ask from a thread that it has started, so its run is then found by its jid.
      def posse_running_job
        return Member.job if Member.job

        own_jid = respond_to?(:provider_job_id) ? provider_job_id : (jid if respond_to?(:jid))
        Thread.list.filter_map { |thread| Run.job_of(thread) }.find { |job| job["jid"] == own_jid } if own_jid
      end
    end
  end
end
