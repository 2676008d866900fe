# frozen_string_literal: true

module Posse
  module Host
    # What a runner does for GitLab, and for apps that follow its ways.
    module Gitlab
      # What its middleware leaves on a job for its logger, besides `extra.*` and instrumentation.
      LOGGED_KEYS = /\A(extra\.|(load_balancing_strategy|dedup_wal_locations|dropped|deferred(_by|_count)?)\z)/
      # Its instrumentation repeats these, which every last line has.
      DOUBLED = %i[cpu_s pid worker_id].freeze

      module_function

      # Whether its own job logger writes each run's start and last line, as JSON.
      def logs_jobs?
        named?(SIDEKIQ.options[:job_logger], "StructuredLogger") && Sidekiq.logger.respond_to?(:formatter) &&
          formatter?(Sidekiq.logger.formatter) && Overheard.prints?(Sidekiq.logger)
      end

      # That one filters arguments itself.
      def formatter?(formatter) = named?(formatter.class, "JSONFormatter")

      def named?(type, name) = type.is_a?(Class) && Catalog.lineage(type).include?("Gitlab::SidekiqLogging::#{name}")

      # The fields that its job logger would add to a run's last line, or nil.
      def log_fields(job)
        fields = job.select { |key, _| LOGGED_KEYS.match?(key.to_s) }
        fields["job_deferred_by"] = job["deferred_by"] if job["deferred"]
        if job[:instrumentation].is_a?(Hash)
          fields.merge!({ db_duration_s: sql_seconds, sidekiq_thread_name: Thread.current.name }.compact)
          fields.merge!(job[:instrumentation].transform_keys(&:to_sym).except(*DOUBLED))
        end
        Text.plain(fields) unless fields.empty?
      end

      def reset_sql_time
        registry = runtime_registry or return
        registry.respond_to?(:reset) ? registry.reset : registry.sql_runtime = 0
      end

      def sql_seconds = runtime_registry&.then { |registry| (registry.sql_runtime.to_f / 1000).round(6) }

      def runtime_registry
        return unless defined?(::ActiveRecord::RuntimeRegistry)

        ::ActiveRecord::RuntimeRegistry if ::ActiveRecord::RuntimeRegistry.respond_to?(:sql_runtime)
      end

      # It starts its own in a start-up hook, on the port that the supervisor already has.
      def silence_health_server
        return unless defined?(::Gitlab::HealthChecks::Server)

        ::Gitlab::HealthChecks::Server.prepend(Module.new { def start = nil })
      end

      # Its samplers and the like, which start their threads as it loads. A mold ends those, and they are returned.
      def suspend_daemons
        return [] unless defined?(::Gitlab::Daemon)

        @daemons = ObjectSpace.each_object(::Gitlab::Daemon).select { |daemon| daemon.thread&.alive? }
        @daemons.map(&:thread)
      end

      def resume_daemons
        return unless @daemons

        ::Prometheus::Client.reinitialize_on_pid_change(force: true) if defined?(::Prometheus::Client::MmapedValue)
        @daemons.each { |daemon| daemon.tap { daemon.instance_variable_set(:@thread, nil) }.start }
      end

      # A runner would carry on from the gauges of the one before it, which may count jobs that a crash has ended.
      def drop_dead_gauges
        directory = ENV.fetch("prometheus_multiproc_dir", "")
        return if directory.empty?

        Dir.glob("gauge_*_sidekiq_#{ENV.fetch("SIDEKIQ_WORKER_ID", nil)}-*.db", base: directory).each do |name|
          path = File.join(directory, name)
          File.open(path) { |file| File.delete(path) if file.flock(File::LOCK_EX | File::LOCK_NB) }
        rescue SystemCallError
          next
        end
      end
    end
  end
end
