# frozen_string_literal: true

# Makes Sidekiq's API, and so its Web UI, release the lock of a job that it deletes or kills, and tell the job's batch.
module Removals
  # How many jobs `clear` takes from Redis at a time.
  PAGE = 500
  # Only a payload that has one of these keys is parsed.
  FOLLOWED = /"(bid|posse_unique)"/

  class << self
    def install
      Wrapping.wrap(Sidekiq::Queue, Queue)
      Wrapping.wrap(Sidekiq::JobRecord, JobRecord)
      Wrapping.wrap(Sidekiq::SortedSet, SortedSet)
      Wrapping.wrap(Sidekiq::JobSet, JobSet)
      Wrapping.wrap(Sidekiq::DeadSet, DeadSet)
    end

    # +progress+ is what the jobs have become to their batches: "cancelled" or "dead".
    def note(payloads, progress = "cancelled")
      jobs = payloads.filter_map { |payload| parse(payload)&.slice("jid", "bid", "posse_unique") }
      later = Thread.current[:posse_removals]
      later ? later.concat(jobs) : give_up(jobs, progress)
    end

    # Counts the jobs only once the block has ended. A callback that is enqueued any sooner would be cleared too.
    def clearing
      jobs = Thread.current[:posse_removals] = []
      yield
    ensure
      Thread.current[:posse_removals] = nil
      give_up(jobs, "cancelled")
    end

    # Reading every job makes `clear` slower, so that is done only while there are batches. A lock expires by itself.
    def batches? = Sidekiq.redis { |redis| redis.zcard(Keys::BATCHES) }.positive?

    # Empties a list or a sorted set, by a command that removes and gives a page of it.
    def drain(command, key)
      loop do
        page = Sidekiq.redis { |redis| redis.call(command, key, PAGE) } || []
        payloads = command == "ZPOPMIN" ? page.flatten.each_slice(2).map(&:first) : page
        note(payloads)
        break if payloads.size < PAGE
      end
    end

    # Sidekiq's versions say so with a number or a boolean.
    def removed?(answer) = answer == true || (answer.is_a?(Integer) && answer.positive?)

    private

    def give_up(all, progress)
      all.each_slice(PAGE) do |jobs|
        members = jobs.select { |job| job["bid"].is_a?(String) }.group_by { |job| job["bid"] }
        tallies = members.map { |bid, some| { bid: bid, ids: some.map { |job| job["jid"] }, progress: progress } }
        Script.call(:give_up, { tallies: tallies, locks: jobs.filter_map { |job| lock(job) } })
      end
    end

    def parse(payload)
      job = JSON.parse(payload) if payload.is_a?(String) && FOLLOWED.match?(payload.b)
      job if job.is_a?(Hash) && job["jid"].is_a?(String)
    rescue JSON::JSONError, EncodingError
      nil
    end

    def lock(job)
      digest = job["posse_unique"]["digest"] if job["posse_unique"].is_a?(Hash)
      { digest: digest, jid: job["jid"] } if digest.is_a?(String)
    end
  end

  # For Sidekiq::Queue.
  module Queue
    def clear
      Removals.clearing do
        Removals.drain("RPOP", Keys::QUEUE + name) if Removals.batches?
        super
      end
    end
  end

  # For Sidekiq::JobRecord.
  module JobRecord
    def delete = super.tap { |answer| Removals.note([value]) if Removals.removed?(answer) }
  end

  # For Sidekiq::SortedSet. A job in the dead set has been counted already.
  module SortedSet
    def clear
      Removals.drain("ZPOPMIN", name) if name != Keys::DEAD && Removals.batches?
      super
    end

    # Sidekiq's other name for #clear.
    define_method(:💣) { clear }
  end

  # For Sidekiq::JobSet.
  module JobSet
    def delete_by_value(name, value) = super.tap { |answer| Removals.note([value]) if Removals.removed?(answer) }

    def delete_by_jid(score, jid)
      payloads = fetch(score, jid).map(&:value)
      super.tap { |answer| Removals.note(payloads) if Removals.removed?(answer) }
    end

    def delete(score, jid) = delete_by_jid(score, jid)
  end

  # For Sidekiq::DeadSet.
  module DeadSet
    ruby2_keywords def kill(payload, *) = super.tap { Removals.note([payload], "dead") }
  end
end
