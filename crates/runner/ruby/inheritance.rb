# frozen_string_literal: true

module Posse
  module Host
    # Client middleware that gives a job the context of the running job that enqueues it.
    class Inheritance
      CONTEXT = /\A(correlation_id\z|meta\.)/

      def call(_class, job, _queue, _pool)
        parent = Execution.current&.job
        return if Execution.current&.cancellation&.stops?(job, parent)

        # An interrupted iterable job pushes itself, and is not its own child.
        if parent && parent["jid"] == job["jid"]
          job["posse_started"] = true # So it cannot expire.
        elsif parent
          inherit(job, parent)
        end
        job.delete("posse_crash") # The record is of one job, and of runs that it has now survived.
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
