# frozen_string_literal: true

module Posse
  module Host
    # What the pool needs to know from the app about the recurring jobs, each given as name, class and args.
    class Schedule
      def initialize(entries, logging)
        @entries = entries
        @logging = logging
      end

      # The pool's JobClass for each class that Ruby is to run.
      def classes
        @entries.reject { |entry| entry["is_native"] }.to_h { |entry| [entry["class"], describe(entry)] }.compact
      end

      # Refuses to start if the app's sidekiq-cron, whose poller +launcher+ holds, would enqueue a job as well.
      def check(launcher)
        return if @entries.empty? || !launcher.respond_to?(:cron_poller) || launcher.cron_poller.nil?

        doubled = theirs.select { |job| @entries.any? { |entry| same?(job, entry) } }.map(&:name)
        return if doubled.empty?

        message = "sidekiq-cron and posse['schedule'] would both enqueue #{doubled.first(10).join(", ")}. " \
                  "Take them out of one schedule, and out of sidekiq-cron's list in Redis, or set its " \
                  "cron_poll_interval to 0"
        raise ForeignGems::Unsupported, message, []
      end

      private

      def describe(entry)
        job_class = Object.const_get(entry["class"])
        return { queue: job_class.new.queue_name.to_s, wrapper: wrapper } if job_class.respond_to?(:perform_later)

        { queue: job_class.get_sidekiq_options["queue"]&.to_s }
      rescue StandardError => e
        @logging.log("WARN", "the recurring job #{entry["name"]} will fail here: #{Text.message(e).lines.first}")
        nil
      end

      def wrapper
        adapter = ::ActiveJob::QueueAdapters::SidekiqAdapter
        (defined?(Sidekiq::ActiveJob::Wrapper) ? Sidekiq::ActiveJob::Wrapper : adapter::JobWrapper).name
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
