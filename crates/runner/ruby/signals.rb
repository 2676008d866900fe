# frozen_string_literal: true

module Posse
  module Host
    # Gives a signal to the runner itself the meaning that it has for Sidekiq, by way of the pool.
    module Signals
      module_function

      def install(host)
        %w[TERM INT].each { |signal| catch_signal(host, signal, refuses_jobs: true) { host.lifecycle.ask_to_leave } }
        catch_signal(host, "TSTP", refuses_jobs: true) { host.lifecycle.ask_for_quiet }
        catch_signal(host, "TTIN", refuses_jobs: false) { host.wire.event(:inspected) }
        host.lifecycle.ask_to_leave if Host.signalled_pid == Process.pid
      end

      # A handler that the app has set is called too. A process that a job has forked gets the usual effect.
      def catch_signal(host, signal, refuses_jobs:, &effect)
        earlier = trap(signal) do
          next trap(signal, "SYSTEM_DEFAULT").then { Process.kill(signal, Process.pid) } unless host.wire.ours?

          # A trap may not take the wire's lock, so the pool hears from a thread, which may start after a job would.
          host.lifecycle.refuse_jobs if refuses_jobs
          Thread.new(&effect)
          earlier.call if earlier.respond_to?(:call)
        end
      end

      # It must be called on the main thread, where Ruby raises at once for a signal that has no handler.
      def pass_to_app(host, signal)
        Process.kill(signal, Process.pid)
        host.logging.log("INFO", "the runner #{Process.pid} has passed #{signal} to the app")
      rescue SignalException
        host.logging.log("WARN", "the app has no handler for #{signal}, so the runner #{Process.pid} ignores it")
      end
    end
  end
end
