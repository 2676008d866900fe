# frozen_string_literal: true

module Posse
  module Host
    # Sends what the app writes to Sidekiq's logger to the pool, which adds the job's context.
    class Logging
      MAX_MESSAGE = 1 << 20
      LEVELS = %w[DEBUG INFO WARN ERROR FATAL].freeze

      attr_writer :wire

      def initialize(wire)
        @wire = wire
      end

      # A logger that the app has pointed elsewhere, such as at a file, is left alone.
      def install
        logger = Sidekiq.logger
        device = logger.instance_variable_get(:@logdev)
        logger.formatter = self if device.respond_to?(:dev) && [$stdout, $stderr].include?(device.dev)
      end

      # Sidekiq's own error handler would log every failure a second time, with its arguments.
      def replace_error_handler
        handlers = SIDEKIQ.options[:error_handlers]
        handlers.reject! { |handler| SIDEKIQ.default_error_handler?(handler) }
        handlers << lambda do |error, details, _config = nil|
          next if details[:context] == "Job raised exception"

          failure = Text.failure(error)
          log("WARN", "#{details[:context] || "Error"}: #{failure[:class]}: #{failure[:message]}",
              backtrace: failure[:backtrace])
        end
      end

      # As a formatter. What it returns is printed, so that is empty unless the pool cannot be told.
      def call(severity, _time, _program, message)
        return "#{message}\n" unless @wire.ours?

        fields = message.is_a?(Hash) ? message.transform_keys(&:to_s) : {}
        message = fields.delete("message") if message.is_a?(Hash)
        message = "#{message.class}: #{Text.message(message)}" if message.is_a?(Exception)
        log(LEVELS.include?(severity) ? severity : "ERROR", message, fields)
        ""
      rescue ThreadError # In a signal handler.
        "#{message}\n"
      end

      def log(level, message, fields = {})
        context = (Thread.current[:sidekiq_context] || {}).except(:class, :jid, :tags, :bid, :job)
        @wire.event(:logged, id: Execution.current&.id, level: level, message: Text.utf8(message.to_s[0, MAX_MESSAGE]),
                             fields: Text.plain(context.merge(fields)))
      end
    end
  end
end
