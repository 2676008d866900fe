# frozen_string_literal: true

module Posse
  module Host
    # Says what a push from Ruby would give a job of each class, so that pushes from outside Ruby can do the same.
    class JobClasses
      # These choose the client, and are not copied into jobs.
      CLIENT_OPTIONS = %w[pool client_class].freeze

      def initialize(logging)
        @logging = logging
      end

      # The pool's JobClass for the class of each of +entries+, which is loaded if need be.
      def describe(entries, with_loaded: false)
        loaded = with_loaded ? Catalog.loaded : []
        known = loaded.to_h { |job_class| [Catalog::NAME.bind_call(job_class), quietly { facts(job_class) }] }
        wanted = entries.reject { |entry| entry["is_native"] }.to_h { |entry| [entry["class"], named(entry)] }
        known.merge(wanted).compact
      end

      private

      def named(entry)
        facts(Object.const_get(entry["class"]))
      rescue StandardError, ScriptError => e
        cause = Text.message(e).lines.first
        @logging.log("WARN", "the recurring job #{entry["name"]} will fail here: #{cause}") unless entry["name"].empty?
        nil
      end

      def quietly
        yield
      rescue StandardError, ScriptError
        nil
      end

      def facts(job_class)
        return { options: options(job_class) } unless Catalog.active_job?(job_class)

        { options: options(wrapper).merge(options(job_class), "queue" => Catalog.queue(job_class).to_s),
          wrapper: wrapper.name, queue_prefix: job_class.queue_name_from_part("?").chop }
      end

      def options(job_class)
        return {} unless job_class.respond_to?(:get_sidekiq_options)

        Sidekiq.load_json(Sidekiq.dump_json(job_class.get_sidekiq_options.except(*CLIENT_OPTIONS)))
      end

      def wrapper
        adapter = ::ActiveJob::QueueAdapters::SidekiqAdapter
        is_renamed = Host.sidekiq_since?("8.0.0") && defined?(Sidekiq::ActiveJob::Wrapper)
        is_renamed ? Sidekiq::ActiveJob::Wrapper : adapter::JobWrapper
      end
    end
  end
end
