# frozen_string_literal: true

module Posse
  module Host
    # Client middleware that gives a job the context of the running job that enqueues it.
    class Inheritance
      CONTEXT = /\A(correlation_id\z|meta\.)/

      def call(_class, job, _queue, _pool)
        parent = Execution.current&.job
        # A continuation has its context already, and is not its own child.
        inherit(job, parent) if parent && parent["jid"] != job["jid"]
        job.delete("posse_crash") # A copy of a payload must not inherit another job's record of crashes.
        yield
      end

      private

      def inherit(job, parent)
        name = parent["wrapped"] || parent["class"]
        job["meta.caller_id"] ||= name
        job["meta.root_caller_id"] ||= parent["meta.root_caller_id"] || parent["meta.caller_id"] || name
        parent.each do |key, value|
          job[key] ||= value if CONTEXT.match?(key.to_s)
        end
      end
    end
  end
end
