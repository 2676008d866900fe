# frozen_string_literal: true

module Posse
  module Host
    # Extends each of the app's loggers. A line for stdout or stderr goes to the pool instead, with the line's severity
    # and the running job's names. A logger that writes to a file is left alone.
    module Overheard
      # For Logger itself, so that a logger is overheard from its first line.
      module NewLoggers
        def new(...) = Overheard.hear(super)
      end

      # For a copy of a logger, which Rails makes for its tags.
      module Copies
        def dup = Overheard.hear(super)
      end

      class << self
        attr_reader :logging

        def install(logging)
          @logging = logging
          ::Logger.extend(NewLoggers).include(Copies)
          hear(Sidekiq.logger)
        end

        def hear(logger) = logger.frozen? ? logger : logger.extend(self)

        # "stdout" or "stderr", or nil if the logger does not print.
        def stream_of(logger)
          device = logger.instance_variable_get(:@logdev)
          return unless logger.is_a?(::Logger) && device.respond_to?(:dev)

          ("stdout" if device.dev.equal?($stdout)) || ("stderr" if device.dev.equal?($stderr))
        end

        def prints?(logger) = !stream_of(logger).nil?

        # Tells Posse's formatter, which the app may have lent to other loggers, that this line would be printed.
        def printing
          Thread.current[:posse_is_printing] = true
          yield
        ensure
          Thread.current[:posse_is_printing] = false
        end

        # A message that is passed through as it is stays text, however much it looks like a line of the log.
        def object?(text, message)
          text.start_with?("{") && !(message.is_a?(String) && text.b.strip == message.b.strip)
        end
      end

      private

      ruby2_keywords def format_message(severity, time, program, message, *)
        stream = Overheard.stream_of(self) or return super
        text = Overheard.printing { super }
        return text if !text.is_a?(String) || text.empty?

        logging = Overheard.logging
        is_sent = (Overheard.object?(text, message) && logging.pass_on(severity, text, formatter)) ||
                  logging.pass_on_text(severity, text, stream)
        is_sent ? "" : text
      end
    end
  end
end
