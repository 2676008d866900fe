# frozen_string_literal: true

require_relative "attributes"
require_relative "batch"

module Posse
  # Include this in a Sidekiq job, where it also includes Sidekiq::Worker, or in an Active Job.
  module Worker
    include Batch::Member

    def self.included(job_class)
      job_class.extend(Attributes)
      return if job_class.respond_to?(:perform_later)

      job_class.include(Sidekiq::Worker) unless job_class < Sidekiq::Worker
      job_class.extend(Enqueuing)
    end

    # The class methods of a Sidekiq job.
    module Enqueuing
      # Its queue when no rule routes it: one made from its name, unless it has chosen its own.
      def generated_queue_name = get_sidekiq_options["queue"]

      def get_sidekiq_options # rubocop:disable Naming/AccessorMethodName
        options = super
        return options if declared(:has_own_queue) || options["queue"].to_s != "default" || name.nil?

        base = Attributes.snake_case(name.delete_prefix("Gitlab::").sub(/(?<=.)(::)?Worker\z/, ""))
        options.merge("queue" => [queue_namespace, base].compact.join(":"))
      end

      def sidekiq_options(options = {})
        declare(:has_own_queue, true) if options.key?(:queue) || options.key?("queue")
        # Sidekiq stores what it reads here, and a subclass must not inherit this class's generated queue.
        queue = sidekiq_options_hash&.[]("queue") || "default"
        super(declared(:has_own_queue) ? options : options.merge("queue" => queue))
      end

      # Enqueues a job for each item, each in a context of its own. Returns the jids.
      def bulk_perform_async_with_contexts(items, arguments_proc:, context_proc:)
        bulk_perform_in_with_contexts(nil, items, arguments_proc: arguments_proc, context_proc: context_proc)
      end

      def bulk_perform_in_with_contexts(delay, items, arguments_proc:, context_proc:)
        timing = delay ? { "at" => Time.now.to_f + delay.to_f } : {}
        items.each_slice(1000).flat_map do |slice|
          contexts = {}.compare_by_identity
          slice.each do |item|
            arguments = arguments_proc.call(item)
            contexts[arguments.is_a?(Array) ? arguments.dup : [arguments]] = context_proc.call(item)
          end
          batch = timing.merge("class" => self, "args" => contexts.keys)
          Context.for_each_job(contexts) { Sidekiq::Client.push_bulk(batch) }
        end
      end
    end

    def with_context(context, &block) = Context.with(context, &block)

    # Adds `extra.<class>.<key>` to the job's last log line.
    def log_extra_metadata_on_done(key, value)
      Context.job&.store("extra.#{Attributes.snake_case(self.class.name)}.#{key}", value)
    end
  end
end
