# frozen_string_literal: true

module Posse
  # Runs a job in its own context. It also inflates arguments, which Posse has done already but plain Sidekiq has not.
  class ServerMiddleware
    def call(_instance, job, _queue, &block)
      SizeLimiter.inflate(job) if job.key?("compressed")
      Context.inside(job, &block)
    end
  end
end
