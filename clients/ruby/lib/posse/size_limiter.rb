# frozen_string_literal: true

require "zlib"

module Posse
  # Raised in the caller when a job is over the size limit. The job is not enqueued.
  class ExceedLimitError < StandardError; end

  # Compresses large arguments in GitLab's format, and refuses or reports those that are too large.
  class SizeLimiter
    def self.inflate(job)
      job["args"] = JSON.parse(Zlib::Inflate.inflate(job["args"].first.unpack1("m")).force_encoding(Encoding::UTF_8))
      job.delete("compressed")
      job.delete("original_job_size_bytes")
    end

    def initialize(mode: variable("MODE", :compress), threshold: variable("COMPRESSION_THRESHOLD_BYTES", 100_000),
                   limit: variable("LIMIT_BYTES", 0))
      @mode = mode.to_sym
      @threshold = Integer(threshold)
      @limit = Integer(limit)
      return if %i[track compress].include?(@mode)

      raise ArgumentError, "the size limiter's mode must be track or compress, not #{mode}"
    end

    def apply(job, big_payload:)
      json = JSON.generate(job["args"])
      stored = @mode == :compress && json.bytesize >= @threshold && !job.key?("compressed") ? compress(job, json) : json
      is_over = @limit.positive? && stored.bytesize > @limit && !big_payload
      complain(job, json, stored) if is_over
      job["size_limiter"] = is_over ? "tracked" : "validated"
    end

    private

    def variable(name, default)
      value = ENV.fetch("GITLAB_SIDEKIQ_SIZE_LIMITER_#{name}", "")
      value.empty? ? default : value
    end

    def compress(job, json)
      encoded = [Zlib::Deflate.deflate(json, 5)].pack("m0")
      job.merge!("args" => [encoded], "compressed" => true, "original_job_size_bytes" => json.bytesize)
      encoded
    end

    def complain(job, json, stored)
      sizes = "#{json.bytesize} bytes#{", or #{stored.bytesize} compressed" unless stored.equal?(json)}"
      message = "#{job["wrapped"] || job["class"]} job exceeds payload size limit: its arguments are #{sizes}, " \
                "and the limit is #{@limit}"
      @mode == :compress ? raise(ExceedLimitError, message) : Sidekiq.logger.warn(message)
    end
  end
end
