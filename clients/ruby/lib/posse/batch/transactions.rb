# frozen_string_literal: true

module Posse
  class Batch
    # Follows the pushes that Rails, from 7.2 on, defers until a transaction commits.
    module Transactions
      # Prepended to ActiveRecord itself.
      module Deferring
        def after_all_transactions_commit(&callback)
          filling = Filling.current
          filling && Transactions.open? ? super(&filling.defer(callback)) : super
        end
      end

      class << self
        # Rails may load after the gem, so each block calls this.
        def watch = (::ActiveRecord.singleton_class.prepend(Deferring) if supported?)

        def open? = supported? && ::ActiveRecord.all_open_transactions.any?

        # Yields now, or at the commit if the app has called Sidekiq.transactional_push!. Sidekiq itself defers no push
        # inside a batch.
        def as_a_push(&block)
          client = Sidekiq.respond_to?(:default_job_options) && Sidekiq.default_job_options["client_class"]
          return yield unless client.to_s.include?("TransactionAwareClient") && open?

          ::ActiveRecord.after_all_transactions_commit(&block)
        end

        # The open transactions that are inside no other.
        def outermost
          ::ActiveRecord.all_open_transactions.map do |transaction|
            transaction.connection.transaction_manager.instance_variable_get(:@stack).find(&:joinable?)
          end
        end

        def within?(transactions) = transactions.all? { |transaction| !transaction.state.finalized? }

        # Calls +committed+ after all the callbacks so far, or else +rolled_back+.
        def at_end(committed:, rolled_back:)
          transactions = ::ActiveRecord.all_open_transactions
          left = transactions.size
          transactions.each do |transaction|
            transaction.after_commit { committed.call if (left -= 1).zero? }
            transaction.after_rollback(&rolled_back)
          end
        end

        private

        def supported? = defined?(::ActiveRecord) && ::ActiveRecord.respond_to?(:all_open_transactions)
      end
    end
  end
end
