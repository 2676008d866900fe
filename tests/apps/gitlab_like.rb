# frozen_string_literal: true

# The few classes of GitLab's that Posse knows by name, doing the least that shows how it treats them.

require_relative "act"

module Gitlab
  module SidekiqMiddleware
    class RetryError < StandardError; end
  end

  module HealthChecks
    # It would take the port that the supervisor has.
    class Server
      def start = Ledger.note("own health server")
    end
  end

  module SidekiqLogging
    # Shows only the first argument.
    class JSONFormatter
      def call(severity, _time, _program, data)
        fields = data.is_a?(Hash) ? data.dup : { "message" => data }
        fields["args"] &&= [fields["args"].first, "[FILTERED]"]
        "#{JSON.generate({ severity: severity, time: "its own", **fields })}\n"
      end
    end

    # Like GitLab's, it does not see an exception that is no StandardError and is not retried.
    class StructuredLogger < Sidekiq::JobLogger
      def call(job, _queue)
        write(job, "start")
        yield
        write(job, "done")
      rescue StandardError
        write(job, "fail")
        raise
      end

      private

      def write(job, status)
        fields = { "job_status" => status, "message" => "its #{status}", "extra.a.ids" => [1] }
        Sidekiq.logger.info(job.merge(fields, "job_size_bytes" => job["args"].to_json.bytesize))
      end
    end
  end
end

# Two more steps.
class Act
  # Asks to be tried again.
  class Busy < Gitlab::SidekiqMiddleware::RetryError; end

  def do_put_off = raise(Busy)

  def do_twin
    logger.info("class" => "Child", "jid" => "twin", "job_status" => "deduplicated", "args" => %w[a secret])
  end
end

Sidekiq.configure_server do |config|
  config.logger.formatter = Gitlab::SidekiqLogging::JSONFormatter.new
  (Sidekiq::VERSION < "7" ? config.options : config)[:job_logger] = Gitlab::SidekiqLogging::StructuredLogger
  config.logger.info("Listening on queues")
  config.on(:startup) { Gitlab::HealthChecks::Server.new.start }
end
