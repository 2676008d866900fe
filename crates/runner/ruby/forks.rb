# frozen_string_literal: true

module Posse
  module Host
    # Ends a child that an Active Job has forked without a block, as soon as it leaves +perform+. The child would
    # otherwise run the job's +after_perform+ and +retry_on+, and so enqueue its parent's job again.
    module Forks
      def self.install = (ActiveSupport.on_load(:active_job) { prepend Forks } if defined?(ActiveSupport.on_load))

      def run_callbacks(kind = nil, &block)
        wire = Runner.current.wire
        # A job that begins in a child is that child's own.
        return super unless kind == :perform && block && wire.ours?

        super(kind) { wire.ending_forks(&block) }
      end
    end
  end
end
