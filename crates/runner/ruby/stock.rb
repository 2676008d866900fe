# frozen_string_literal: true

module Posse
  module Host
    # Runs a plain Sidekiq server, for --stock-sidekiq, and turns the pool's orders into the signals that it knows.
    class Stock
      SIGNALS = { "quiet" => "TSTP", "shutdown" => "TERM", "backtraces" => "TTIN" }.freeze
      # A thread that was already waiting on Redis at the quiet may yet get a job.
      LONGEST_FETCH = 5

      def initialize(wire)
        @wire = wire
      end

      def run
        stock = self
        announcing = Module.new do
          ruby2_keywords(define_method(:run) { |*arguments, &block| super(*arguments, &block).tap { stock.ready } })
        end
        Sidekiq::Launcher.prepend(announcing)
        Sidekiq::CLI.instance.run
      end

      def ready
        @wire.event(:booted, timeout: SIDEKIQ.options[:timeout].to_f)
        Thread.new do
          while (orders = @wire.read)
            orders.each { |name, _| name == "exit" ? retire : Process.kill(SIGNALS.fetch(name), Process.pid) }
          end
        end
      end

      private

      def retire
        work = Sidekiq::Processor.const_get(Sidekiq::Processor.constants.grep(/\AWORK(ER)?_STATE\z/).first)
        Thread.new do
          sleep LONGEST_FETCH
          sleep 0.2 while work.size.positive?
          Process.kill("TERM", Process.pid)
        end
      end
    end
  end
end
