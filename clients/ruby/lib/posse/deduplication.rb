# frozen_string_literal: true

require "digest"

require_relative "store"

module Posse
  # Drops a push while a twin, a job with the same class and arguments, holds their lock.
  # The payload's key, the digest and the lock are those that Posse itself uses.
  module Deduplication
    KEY = "posse_unique"
    STRATEGIES = %w[until_executing until_executed].freeze
    # How the keys begin that a successor does not inherit.
    OF_THE_LAST_RUN = %w[error_ retry_count failed_at retried_at interrupted_count scheduled_at extra. posse_crash
                         posse_started].freeze

    # Prepended to Sidekiq's client, whose middleware cannot make the lock and the push one step.
    module Client
      private def raw_push(payloads)
        return super if Batch::Filling.current
        return super if defined?(Sidekiq::Testing) && Sidekiq::Testing.enabled?

        payloads.chunk { |job| Deduplication.locks?(job) }.each do |locks, jobs|
          locks ? Deduplication.push(@redis_pool, jobs) : super(jobs)
        end
        true
      end
    end

    module_function

    def rules(strategy, ttl: 600, including_scheduled: false, reschedule_once: false)
      raise ArgumentError, "deduplicate takes #{STRATEGIES.join(" or ")}" unless STRATEGIES.include?(strategy.to_s)
      raise ArgumentError, "the ttl of a lock must be above 0" unless ttl.to_f.positive?
      raise ArgumentError, "reschedule_once needs until_executed" if reschedule_once && strategy.to_s != STRATEGIES.last

      { "until" => strategy.to_s.delete_prefix("until_"), "ttl" => ttl.to_f,
        "including_scheduled" => including_scheduled == true, "reschedule_once" => reschedule_once == true }
    end

    # The job must not be compressed yet.
    def mark(job, rules)
      arguments = job["wrapped"] ? job["args"].first["arguments"] : job["args"]
      digest = Digest::SHA256.hexdigest("#{job["wrapped"] || job["class"]}:#{JSON.generate(arguments)}")
      job[KEY] = rules.merge("digest" => digest)
    end

    # A retry or a continuation takes no lock, and so is never dropped.
    def locks?(job)
      return false if !job[KEY].is_a?(Hash) || job.key?("retry_count") || job.key?("posse_started")

      !job["at"] || job[KEY]["including_scheduled"] == true
    end

    # A job that is dropped loses its jid, so that the caller gets nil.
    def push(pool, jobs)
      entries = jobs.each_with_index.map { |job, index| entry(job, index) }
      jobs.zip(Store::Script.call(:push, { jobs: entries }, jobs.map { |job| payload(job) }, pool: pool)) do |job, twin|
        next unless twin

        log(job, twin)
        job["jid"] = nil
      end
    end

    # How a script is told to push the job, whose payload has this index among the script's payloads.
    def entry(job, index)
      place = job["at"] ? { at: job["at"].to_s } : { queue: job["queue"].to_s }
      { payload: index + 2, lock: (lock(job) if locks?(job)), **place }.compact
    end

    # The job as Sidekiq's client would store it now. +json+ is what #unstamped gave for the job.
    def payload(job, json = unstamped(job))
      job["at"] ? json : "#{json.delete_suffix("}")},\"enqueued_at\":#{stamp}}"
    end

    def unstamped(job) = Sidekiq.dump_json(job.except("at", "enqueued_at"))

    def successor(job)
      return unless job[KEY]["reschedule_once"]

      job.reject { |key, _| key.to_s.start_with?(*OF_THE_LAST_RUN) }
         .merge("jid" => SecureRandom.hex(12), "created_at" => stamp, "rescheduled_once" => true)
    end

    def unlock(job, successor = nil)
      following = successor && { jid: successor["jid"], **entry(successor, 0) }
      Store::Script.call(:unlock, { lock: lock(job), successor: following }, successor ? [payload(successor)] : [])
    end

    def renew(job) = Store::Script.call(:unlock, { lock: lock(job), is_kept: true })

    def lock(job)
      seconds = job[KEY]["ttl"] + [job["at"].to_f - Time.now.to_f, 0].max
      { digest: job[KEY]["digest"], jid: job["jid"].to_s, ttl: (seconds * 1000).ceil }
    end

    def stamp = Sidekiq::VERSION.to_i >= 8 ? (Time.now.to_f * 1000).to_i : Time.now.to_f

    def runner = (Host::Runner.current if Posse.hosted?)

    def log(job, twin)
      name = (job["wrapped"] || job["class"]).to_s
      facts = { class: name, jid: job["jid"].to_s, queue: job["queue"].to_s }
      return if runner&.deduplicated(**facts, until: job[KEY]["until"], duplicate_of: twin)

      type = "until #{job[KEY]["until"]}"
      facts.merge!(job_status: "deduplicated", "deduplication.type": type, "duplicate-of": twin)
      Sidekiq.logger.info(facts.merge(message: "#{name} JID-#{job["jid"]}: deduplicated: #{type}"))
    end
  end
end
