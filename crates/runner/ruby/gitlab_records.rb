# frozen_string_literal: true

module Posse
  module Host
    # Keeps the records that GitLab has of a job, which otherwise only its middleware updates. It is a hook for every
    # outcome.
    #
    # GitLab's own methods know which Redis has those records. An app that has only copied GitLab's keys gets them
    # updated on Sidekiq's Redis.
    module GitlabRecords
      KEYS = /"(status_expiration|idempotency_key|concurrency_limit_resume)"/
      # In seconds.
      USUAL_EXPIRATION = 1800

      class << self
        def gitlab? = !part("SidekiqStatus").nil?

        def of?(payload) = KEYS.match?(payload.b)

        def call(job, outcome)
          return renew_status(job) if outcome == :waiting

          unset_status(job)
          unlock(job)
          free_resumed_slot(job) if job["concurrency_limit_resume"] == true
        end

        private

        def part(name)
          Object.const_get("Gitlab::#{name}") if Object.const_defined?(:Gitlab)
        rescue NameError
          nil
        end

        # GitLab takes a job to be dead once its status key has expired.
        def renew_status(job)
          status = part("SidekiqStatus")
          seconds = job["status_expiration"]
          # A job that GitLab's concurrency limit has resumed may have a status key, and no longer says for how long.
          seconds ||= USUAL_EXPIRATION if job["concurrency_limit_resume"] && status.respond_to?(:expire)
          return unless seconds.is_a?(Numeric) && seconds >= 1
          return ask("EXPIRE", status_key(job), seconds.to_i) unless status

          status.respond_to?(:expire) ? status.expire(job["jid"], seconds) : status.set(job["jid"], seconds)
        end

        def unset_status(job)
          status = part("SidekiqStatus")
          status ? status.unset(job["jid"]) : ask("DEL", status_key(job))
        end

        def status_key(job) = "gitlab-sidekiq-status:#{job["jid"]}"

        # The lock may be a later job's by now. GitLab works out the lock's key again for a job that lacks it.
        def unlock(job)
          duplicate = part("SidekiqMiddleware::DuplicateJobs::DuplicateJob")&.new(job, job["queue"])
          return job["idempotency_key"].is_a?(String) && unlock_by_key(job) unless duplicate

          owner = duplicate.respond_to?(:get_cookie, true) ? duplicate.send(:get_cookie)["jid"] : job["jid"]
          duplicate.delete! if owner == job["jid"]
        end

        def unlock_by_key(job)
          key = "resque:gitlab:#{job["idempotency_key"]}:cookie:v2"
          cookie = ask("GET", key)&.b
          ask("DEL", key) if cookie && (!cookie.include?("jid") || cookie.include?(job["jid"].to_s.b))
        end

        # GitLab's concurrency limit counts a job from when it leaves the buffer until it starts.
        def free_resumed_slot(job)
          return if %w[posse_started posse_crash retry_count].any? { |key| job.key?(key) }

          service = part("SidekiqMiddleware::ConcurrencyLimit::ConcurrencyLimitService")
          service.untrack_pending_resumed_job(job["class"]) if service.respond_to?(:untrack_pending_resumed_job)
        end

        def ask(*words) = Sidekiq.redis { |redis| redis.call(*words) }
      end
    end
  end
end
