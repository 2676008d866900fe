# frozen_string_literal: true

# An Active Job that does what its first argument says.
class ShopJob < ActiveJob::Base
  retry_on IOError, wait: 0.1.seconds, attempts: 2, jitter: 0
  discard_on KeyError

  def perform(task, order = nil)
    Ledger.note(task, executions: executions, shopper: Current.shopper, order: order&.id)
    raise IOError if task == "flaky" && executions == 1
    raise KeyError if task == "pointless"
    raise "escapes Active Job" if task == "broken"

    Order.transaction { Order.count.then { sleep 0.01 until File.exist?("go") } } if task == "crowd"
  end
end
