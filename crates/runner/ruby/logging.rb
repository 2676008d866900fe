# frozen_string_literal: true

module Posse
  module Host
    # The formatter of Sidekiq's own logger. It sends each line to the pool, which adds the job's context.
    #
    # A logger or a formatter that the app supplies is left alone, and a line for a file is worded as by Sidekiq.
    class Logging < Sidekiq::Logger::Formatters::Pretty
      MAX_MESSAGE = 1 << 20
      LEVELS = %w[DEBUG INFO WARN ERROR FATAL].freeze

      # A job logger that leaves the start and done lines to the pool, for as long as nobody has patched it.
      module Silent
        def call(job, queue) = Patches.stock?(method(:call).super_method) ? yield : super
      end

      def initialize(host)
        super()
        @host = host
      end

      def install(logs_jobs:)
        @logs_jobs = logs_jobs
        Sidekiq.logger.formatter = self
        Overheard.install(self)
      end

      # Does so only if nobody would miss those lines: the job logger is Sidekiq's, and they would only be printed, in
      # one of Sidekiq's own formats, beside the pool's.
      def silence(job_logger)
        return unless job_logger.instance_of?(Sidekiq::JobLogger) && Overheard.prints?(Sidekiq.logger)

        formatter = Sidekiq.logger.formatter
        is_doubled = formatter.is_a?(Logging) || (@logs_jobs && sidekiqs?(formatter))
        job_logger.extend(Silent) if is_doubled && sidekiqs?(job_logger)
      end

      # False if +text+ must be printed after all.
      def pass_on(severity, text, formatter)
        return false unless @host.wire.ours? && text.bytesize <= MAX_MESSAGE

        fields = JSON.parse(text, max_nesting: 50)
        execution = Execution.current
        return true if execution&.replayed? && fields["job_status"] && fields["jid"] == execution.job["jid"]

        @host.wire.event(:wrote, id: execution&.id, level: level(severity), fields: fields,
                                 is_filtered: Gitlab.formatter?(formatter))
        true
      rescue JSON::JSONError, EncodingError, ThreadError
        false
      end

      # The same for a line that is no JSON object. A debugger's terminal keeps its lines.
      def pass_on_text(severity, text, stream)
        return false unless @host.wire.ours? && text.bytesize <= MAX_MESSAGE && !$stdout.tty?

        @host.wire.event(:logged, id: Execution.current&.id, level: level(severity), message: Text.utf8(text).rstrip,
                                  fields: {}, stream: stream)
        true
      rescue ThreadError # In a signal handler.
        false
      end

      # Sidekiq's own error handler would log every failure a second time, with its arguments.
      def replace_error_handler(default)
        handlers = SIDEKIQ.options[:error_handlers]
        had_default = handlers.reject! { |handler| default.any? { |theirs| theirs.equal?(handler) } }
        handlers << lambda do |error, details, _config = nil|
          tell_own_logger(error) if had_default && !Overheard.prints?(Sidekiq.logger)
          next if @logs_jobs && details[:context] == "Job raised exception"

          failure = Text.failure(error)
          log("WARN", "#{details[:context] || "Error"}: #{failure[:class]}: #{failure[:message]}",
              backtrace: failure[:backtrace])
        end
      end

      # What it returns is printed, so that is empty unless the pool cannot be told.
      def call(severity, _time, _program, message)
        return super unless Thread.current[:posse_is_printing]
        return "#{message}\n" unless @host.wire.ours?

        fields = message.is_a?(Hash) ? message.transform_keys(&:to_s) : {}
        message = fields.delete("message") if message.is_a?(Hash)
        message = "#{message.class}: #{Text.message(message)}" if message.is_a?(Exception)
        log(level(severity), message, fields)
        ""
      rescue ThreadError # In a signal handler.
        "#{message}\n"
      end

      def log(level, message, fields = {})
        context = (Thread.current[:sidekiq_context] || {}).except(:class, :jid, :tags, :bid, :job)
        @host.wire.event(:logged, id: Execution.current&.id, level: level,
                                  message: Text.utf8(message.to_s[0, MAX_MESSAGE]),
                                  fields: Text.plain(context.merge(fields)))
      end

      private

      def level(severity) = LEVELS.include?(severity) ? severity : "ERROR"

      def sidekiqs?(part) = part.respond_to?(:call) && Patches.stock?(part.method(:call))

      def tell_own_logger(error)
        failure = Text.failure(error, SIDEKIQ.options[:backtrace_cleaner])
        Sidekiq.logger.warn(["#{failure[:class]}: #{failure[:message]}", *failure[:backtrace]].join("\n"))
      end
    end
  end
end
