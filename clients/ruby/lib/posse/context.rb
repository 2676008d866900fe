# frozen_string_literal: true

require "securerandom"

module Posse
  # Who and what a job is for: `correlation_id` and `meta.*`, as they are stored in a job.
  module Context
    KEYS = /\A(correlation_id\z|meta\.)/

    module_function

    def current = Thread.current[:posse_context] || {}

    # The hash of the job that this thread is running.
    def job = Thread.current[:posse_job]

    # The jobs of one block share a correlation id.
    def with(context, &block)
      merged = { "correlation_id" => SecureRandom.hex }.merge(current, flatten(context))
      setting(:posse_context, merged, &block)
    end

    # A running job is the caller of those that it enqueues.
    def inside(job, &block)
      name = job["wrapped"] || job["class"]
      context = job.select { |key, _| KEYS.match?(key.to_s) }
      context["meta.root_caller_id"] ||= context["meta.caller_id"] || name
      setting(:posse_job, job) { with(context.merge("meta.caller_id" => name), &block) }
    end

    # +contexts+ maps each job's own array of arguments to its context.
    def for_each_job(contexts, &block) = setting(:posse_contexts, contexts, &block)

    def for_job(job) = current.merge(flatten(Thread.current[:posse_contexts]&.[](job["args"]) || {}))

    def flatten(context)
      context.filter_map do |name, value|
        next if value.nil? || value == ""

        [KEYS.match?(name.to_s) ? name.to_s : "meta.#{name}", value.is_a?(Numeric) ? value : value.to_s]
      end.to_h
    end

    def setting(name, value)
      outer = Thread.current[name]
      Thread.current[name] = value
      yield
    ensure
      Thread.current[name] = outer
    end
  end
end
