# frozen_string_literal: true

module Posse
  module Host
    # Takes a job straight to its middleware, past Sidekiq's wrappers, for as long as nobody has patched any of those.
    #
    # Under Posse they have nothing to do for a job that succeeds, and cost more than all the rest of its run.
    class Shortcut
      SKIPPED = { processor: %i[process dispatch stats profile execute_job], retrier: %i[global local],
                  job_logger: %i[prepare call] }.freeze
      # The versions of Sidekiq whose wrappers are known to do no more than #run does.
      TESTED = [[7, 0], [7, 1], [7, 2], [7, 3], [8, 0], [8, 1]].freeze

      # Closes the shortcut for good if a patch comes later, as one that a job autoloads may.
      module Watch
        def prepend(...) = super.tap { Shortcut.close }

        private def method_added(name) = super.tap { Shortcut.close }
      end

      # What Sidekiq's processor would have noted of each running job, for gems that ask.
      module WorkState
        def dup = super.merge(Shortcut.work)
        def size = dup.size
      end

      class << self
        attr_reader :is_open

        def open(server)
          return unless TESTED.include?(SIDEKIQ_VERSION.first(2))

          Metrics.install
          @server = server
          [Sidekiq::Processor, Sidekiq::JobRetry, Sidekiq::JobLogger, *StockChain.parts].each do |part|
            part.singleton_class.prepend(Watch)
          end
          Sidekiq::Processor::WORK_STATE.extend(WorkState)
          @is_open = true
        end

        def close = (@is_open = false)

        def work = @server.running.to_h { |thread, run| [thread[:sidekiq_tid], run.work_state] }.compact

        # Nil if that processor's path has been patched.
        def for(processor)
          parts = { processor: processor, retrier: processor.instance_variable_get(:@retrier),
                    job_logger: processor.instance_variable_get(:@job_logger) }
          is_plain = SKIPPED.all? { |name, methods| plain?(parts[name], methods) }
          new(processor, parts[:retrier]) if @is_open && is_plain && parts[:job_logger].is_a?(Logging::Silent)
        end

        private

        def plain?(part, names)
          names.select { |name| part.respond_to?(name, true) }.all? { |name| Patches.unpatched?(part.method(name)) }
        end
      end

      def initialize(processor, retrier)
        @processor = processor
        @retrier = retrier
        @reloader = processor.instance_variable_get(:@reloader)
        @chain = SIDEKIQ.server_middleware(processor)
        @logged = SIDEKIQ.options[:logged_job_attributes] || %w[bid tags]
        @has_context = Host.sidekiq_since?("7.3.0")
        @stock_chain = StockChain.for(@chain)
      end

      # The wrappers have work to do for a job with these.
      def takes?(job) = Shortcut.is_open && !job["log_level"] && !job["profile"]

      # Yields the job's instance before it runs.
      def run(execution, queue, json)
        job = execution.job
        Thread.current[:sidekiq_context] = context(job)
        @reloader.call do
          instance = instance_for(job)
          begin
            yield instance
            chain(instance).invoke(instance, job, queue) { execution.performing { instance.perform(*job["args"]) } }
          rescue Exception => e
            @retrier.local(instance, json, queue) { raise e }
          end
        end
      rescue Exception => e
        @retrier.global(json, queue) { raise e }
      ensure
        Thread.current[:sidekiq_context] = nil
      end

      private

      def instance_for(job)
        instance = Object.const_get(job["class"]).new
        instance.jid = job["jid"]
        instance._context = @processor if @has_context
        instance
      end

      def chain(instance) = @stock_chain&.takes?(instance) ? @stock_chain : @chain

      def context(job)
        context = { class: job["wrapped"] || job["class"], jid: job["jid"] }
        @logged.each { |name| context[name.to_sym] = job[name] if job.key?(name) }
        context
      end
    end
  end
end
