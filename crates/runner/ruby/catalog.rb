# frozen_string_literal: true

module Posse
  module Host
    # Lists the app's job classes, as the pool's catalogue entries. The posse gem and GitLab share these readers.
    module Catalog
      READERS = { feature_category: :get_feature_category, urgency: :get_urgency, queue_namespace: :queue_namespace,
                  resource_boundary: :get_worker_resource_boundary }.freeze
      DEFAULTS = { urgency: "low", resource_boundary: "unknown" }.freeze
      ANCESTORS = Module.instance_method(:ancestors)
      NAME = Module.instance_method(:name)

      module_function

      def entries
        Rails.application.eager_load! if defined?(Rails.application) && Rails.application
        loaded.map { |job_class| entry(job_class) }
      end

      def loaded = ObjectSpace.each_object(Class).select { |candidate| job?(candidate) }

      def job?(candidate)
        return false unless Sidekiq::Worker > candidate || active_job?(candidate)
        return false if NAME.bind_call(candidate).to_s.match?(/\A(Sidekiq::|ActiveJob::|\z)/)

        # A base class has no `perform` of its own.
        candidate.method_defined?(:perform) && candidate.instance_method(:perform).owner.name != "ActiveJob::Execution"
      end

      def active_job?(candidate) = lineage(candidate).drop(1).include?("ActiveJob::Base")

      def mail?(job_class) = lineage(job_class).any? { |name| name.start_with?("ActionMailer::") }

      # By names, so that asking does not load a framework.
      def lineage(candidate) = ANCESTORS.bind_call(candidate).filter_map { |ancestor| NAME.bind_call(ancestor) }

      def entry(job_class)
        ask = ->(reader) { job_class.public_send(reader) if job_class.respond_to?(reader) }
        READERS.to_h { |key, reader| [key, ask.call(reader)&.to_s || DEFAULTS[key]] }.merge(
          name: (ask.call(:generated_queue_name) || queue(job_class)).to_s, worker_name: job_class.name,
          has_external_dependencies: ask.call(:worker_has_external_dependencies?) == true,
          idempotent: ask.call(:idempotent?) == true, tags: tags(job_class, ask.call(:get_tags)), weight: 1
        )
      end

      # Routing leaves mail alone. It knows Action Mailer's own jobs by name, and their descendants by this tag.
      def tags(job_class, own)
        is_descendant = mail?(job_class) && !job_class.name.start_with?("ActionMailer::")
        own.to_a.map(&:to_s) + (is_descendant ? ["action_mailer"] : [])
      end

      # Where the class's jobs go if nothing routes them. An Active Job may decide that from its arguments.
      def queue(job_class)
        active_job?(job_class) ? job_class.new.queue_name : job_class.get_sidekiq_options["queue"]
      rescue StandardError
        mail?(job_class) ? "mailers" : "default"
      end
    end
  end
end
