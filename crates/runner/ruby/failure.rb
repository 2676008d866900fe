# frozen_string_literal: true

module Posse
  module Host
    # Calls a failed job's hooks as the pool asks. The pool decides what becomes of the job.
    class Failure
      VERDICTS = %i[kill discard].freeze

      # An error that the pool saw, such as a timeout, as an exception for the hooks.
      def self.exception(failure)
        name = failure["class"].delete_prefix("Posse::")
        Posse.const_set(name, Class.new(StandardError)) unless Posse.const_defined?(name, false)
        Posse.const_get(name, false).new(failure["message"]).tap { |error| error.set_backtrace(failure["backtrace"]) }
      end

      def self.report(error, context) = Sidekiq::CLI.instance.handle_exception(error, context)

      # +instance+ is nil if the job failed before there was one.
      def initialize(wire, id, error, instance)
        @wire = wire
        @id = id
        @error = error
        @instance = instance
      end

      # Answers the orders that arrive in +mailbox+, until the job's fate is stored.
      def discuss(mailbox)
        loop do
          name, order = mailbox.pop
          return call_death_handlers(order["dead_job"]) if name == "close"

          job = Sidekiq.load_json(order["job"])
          verdict = name == "retry_in" ? retry_in(order["count"], job) : exhausted(job)
          @wire.event(:answered, id: @id, answer: { verdict: verdict, changes: Text.changes(order["job"], job) })
        end
      end

      private

      def retry_in(count, job)
        value = hook(:sidekiq_retry_in_block, job)&.call(count, @error, *([job] if Host.sidekiq_since?("7.0.8")))
        return value if VERDICTS.include?(value)
        # These versions take nothing but an Integer.
        return if Host.sidekiq_since?("6.5.2") && !Host.sidekiq_since?("7.0.7") && !value.instance_of?(Integer)

        { seconds: value.to_i.clamp(0, 2**40) } if value.respond_to?(:to_i)
      rescue Exception => e
        Failure.report(e, { context: "Error calling sidekiq_retry_in in #{@instance.class}" })
        nil
      end

      # GitLab's workers have a hook of their own for a job that keeps being cut short.
      def exhausted(job)
        interrupted = @error.class.name == "Posse::Crashed" && class_hook(:interruptions_exhausted_block, job) # rubocop:disable Style/ClassEqualityComparison
        return interrupted.call(job).then { nil } if interrupted

        :discard if hook(:sidekiq_retries_exhausted_block, job)&.call(job, @error) == :discard
      rescue Exception => e
        Failure.report(e, { context: "Error calling retries_exhausted", job: job })
        nil
      end

      def hook(name, job)
        owner = job["wrapped"] && Host.sidekiq_since?("7.1.3") ? Object.const_get(job["wrapped"]) : @instance
        owner.public_send(name) if owner.respond_to?(name)
      end

      def class_hook(name, job)
        job_class = Object.const_get(job["class"])
        job_class.public_send(name) if job_class.respond_to?(name)
      rescue NameError
        nil
      end

      def call_death_handlers(json)
        job = json && Sidekiq.load_json(json) or return

        SIDEKIQ.options[:death_handlers].each do |handler|
          handler.call(job, @error)
        rescue Exception => e
          Failure.report(e, { context: "Error calling death handler", job: job })
        end
      end
    end
  end
end
