# frozen_string_literal: true

module Posse
  module Host
    # Fires the app's lifecycle events, on a thread of their own so that a slow hook delays no order.
    #
    # Gems such as sidekiq-cron start their pollers by wrapping Sidekiq::Launcher. So the app gets a real Launcher,
    # whose own part of each step is only to fire the event.
    class Lifecycle
      BEAT_SECONDS = 5

      # Must be called before the app loads, so that every gem's wrapping goes round these methods.
      def self.empty_launcher
        Sidekiq::Launcher.class_eval do
          %i[initialize run quiet stop].each { |name| alias_method(name, name) } # Spares a warning of redefinition.
          def initialize(config, **) = (@config = @options = config)
          def run = Lifecycle.fire(:heartbeat)
          def quiet = Lifecycle.fire(:quiet, reverse: true)
          def stop = Lifecycle.fire(:shutdown, reverse: true)
        end
      end

      # Events that the installed Sidekiq lacks are skipped.
      def self.fire(event, **options)
        Sidekiq::CLI.instance.fire_event(event, options) if SIDEKIQ.options[:lifecycle_events].key?(event)
      end

      def initialize
        @steps = Queue.new
        @stopping = false
      end

      # Yields the launcher before it runs.
      def start
        Lifecycle.fire(:startup, reraise: true)
        @launcher = Sidekiq::CLI.instance.launcher = Sidekiq::Launcher.new(SIDEKIQ.options)
        yield @launcher
        @launcher.run
        @thread = Thread.new { take_steps }
        Thread.new { loop { beat && sleep(BEAT_SECONDS) } }
      end

      # What iterable jobs ask.
      def stopping? = @stopping

      def quiet
        return if @stopping

        @stopping = true
        @launcher&.instance_variable_set(:@done, true)
        later { @launcher.quiet }
      end

      # Calls the block once the hooks have finished.
      def shut_down(&done)
        quiet
        later { @launcher.stop } unless @shut_down
        @shut_down = true
        later(&done) if done
      end

      # The last beat writes the metrics of the last jobs.
      def finish
        shut_down
        beat
        later { Lifecycle.fire(:exit, reverse: true) }
        @steps.close
        @thread&.join
      end

      private

      def beat = later { Lifecycle.fire(:beat, oneshot: false) }

      def later(&step)
        @steps << step
      rescue ClosedQueueError
        raise StopIteration
      end

      def take_steps
        while (step = @steps.pop)
          begin
            step.call
          rescue Exception => e
            Sidekiq::CLI.instance.handle_exception(e, { context: "Exception during Sidekiq lifecycle event." })
          end
        end
      end
    end
  end
end
