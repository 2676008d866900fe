# frozen_string_literal: true

module Posse
  # Runs a job in its own context. Under plain Sidekiq it also inflates arguments, as Posse would.
  class ServerMiddleware
    def call(_instance, job, _queue, &block)
      SizeLimiter.inflate(job) if job.key?("compressed")
      Context.inside(job, &block)
    end
  end
end
