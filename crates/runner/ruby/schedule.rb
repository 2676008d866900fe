# frozen_string_literal: true

module Posse
  module Host
    # Keeps the pool's recurring jobs apart from sidekiq-cron's.
    module Schedule
      module_function

      # Refuses to start if the app's sidekiq-cron, whose poller +launcher+ holds, would enqueue one of +entries+ too.
      def check(entries, launcher)
        return if entries.empty? || !launcher.respond_to?(:cron_poller) || launcher.cron_poller.nil?

        doubled = theirs.select { |job| entries.any? { |entry| same?(job, entry) } }.map(&:name)
        return if doubled.empty?

        message = "sidekiq-cron and posse['schedule'] would both enqueue #{doubled.first(10).join(", ")}. " \
                  "Take them out of one schedule, and out of sidekiq-cron's list in Redis, or set its " \
                  "cron_poll_interval to 0"
        raise ForeignGems::Unsupported, message, []
      end

      # Says so if an entry's hours are read in the host's time zone, and Rails has another.
      def zone_warning(entries)
        zone = Time.zone_default if Time.respond_to?(:zone_default)
        names = entries.select { |entry| entry["follows_host_zone"] }.map { |entry| entry["name"] }
        times = [Time.now, Time.now + (182 * 86_400)]
        return if names.empty? || zone.nil? || times.all? { |time| zone.at(time).utc_offset == time.utc_offset }

        "the schedule reads the times of #{names.first(10).join(", ")} in this host's time zone, and not in Rails's. " \
          "End each cron with the zone that is meant, such as #{zone.tzinfo.name}"
      end

      # Version 2 has namespaces.
      def theirs
        jobs = Sidekiq::Cron::Job
        (jobs.method(:all).arity.zero? ? jobs.all : jobs.all("*")).select(&:enabled?)
      end

      def same?(job, entry)
        job.name == entry["name"] || entry.values_at("class", "args") == [job.klass.to_s, job.args]
      end
    end
  end
end
