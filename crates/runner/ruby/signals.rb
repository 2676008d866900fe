# frozen_string_literal: true

module Posse
  module Host
    # Gives a signal to the runner itself the meaning that it has for Sidekiq, by way of the pool.
    module Signals
      # It lets a TERM that every process got, as from systemd, reach the pool first.
      PAUSE = 0.5

      module_function

      def install(host)
        %w[TERM INT].each { |signal| catch_signal(host, signal) { sleep(PAUSE).then { host.wire.event(:leaving) } } }
        catch_signal(host, "TSTP") { host.lifecycle.ask_for_quiet }
        catch_signal(host, "TTIN") { host.wire.event(:inspected) }
      end

      # A handler that the app has set is called too. A process that a job has forked gets the usual effect.
      def catch_signal(host, signal, &effect)
        earlier = trap(signal) do
          next trap(signal, "SYSTEM_DEFAULT").then { Process.kill(signal, Process.pid) } unless host.wire.ours?

          Thread.new(&effect)
          earlier.call if earlier.respond_to?(:call)
        end
      end
    end
  end
end
