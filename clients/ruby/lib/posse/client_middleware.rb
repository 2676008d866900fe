# frozen_string_literal: true

module Posse
  # Routes a job, gives it its context and limits its size.
  class ClientMiddleware
    def call(job_class, job, _queue, _pool)
      # Scheduled and retried jobs come by again when they are due.
      return yield if job.key?("size_limiter") || job.key?("retry_count")

      job_class = resolve(job["wrapped"] || job_class)
      route(job_class, job)
      add_context(job_class, job)
      deduplicate(job_class, job)
      Posse.size_limiter.apply(job, big_payload: job_class.respond_to?(:big_payload?) && job_class.big_payload?)
      yield
    end

    private

    def resolve(job_class)
      job_class.is_a?(String) ? Object.const_get(job_class) : job_class
    rescue NameError
      nil
    end

    # A continuation has the running job's digest, even if its arguments have changed. An earlier release of the daemon
    # marks no continuations, so Active Job's retries are also known by their count.
    def deduplicate(job_class, job)
      return if job.key?("posse_started") || (job["wrapped"] && job["args"].first["executions"].to_i.positive?)

      rules = job_class.deduplication if job_class.is_a?(Attributes)
      Deduplication.mark(job, rules) if rules
    end

    # A queue that the caller chose, with `set(queue:)`, is kept.
    def route(job_class, job)
      routed = Posse.routes[(job["wrapped"] || job["class"]).to_s] or return

      job["queue"] = routed if job["queue"] == "default" || job["queue"] == own_queue(job_class).to_s ||
                               job["wrapped"].to_s.start_with?("ActionMailer::")
    end

    def own_queue(job_class)
      return job_class.new.queue_name if job_class.respond_to?(:perform_later)

      job_class.get_sidekiq_options["queue"] if job_class.respond_to?(:get_sidekiq_options)
    rescue StandardError
      nil
    end

    # As in GitLab, a worker that no team owns keeps its caller's category.
    def add_context(job_class, job)
      return if job.key?("posse_started")

      category = job_class.get_feature_category if job_class.respond_to?(:get_feature_category)
      job["meta.feature_category"] ||= category.to_s unless [nil, :not_owned].include?(category)
      Context.for_job(job).each { |key, value| job[key] ||= value }
      job["meta.root_caller_id"] ||= job["meta.caller_id"] if job["meta.caller_id"]
      job["correlation_id"] ||= SecureRandom.hex
    end
  end
end
