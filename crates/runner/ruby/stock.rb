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
        waiting = Module.new do
          define_method(:run) do |*arguments, **options, &block|
            stock.await_start
            super(*arguments, **options, &block)
          end
        end
        Sidekiq::Launcher.prepend(waiting)
        Sidekiq::CLI.instance.run
      end

      # Sidekiq fetches nothing until the pool has answered, so until then the pool may kill it and lose no job.
      def await_start
        @wire.event(:booted, timeout: SIDEKIQ.options[:timeout].to_f)
        orders = []
        orders = @wire.read || exit!(1) while orders.empty?
        Thread.new { obey(orders.drop(1)) }
      end

      private

      def obey(orders)
        while orders
          orders.each { |name, _| name == "exit" ? retire : Process.kill(SIGNALS.fetch(name), Process.pid) }
          orders = @wire.read
        end
      end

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
