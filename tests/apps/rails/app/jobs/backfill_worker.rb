# frozen_string_literal: true

# A batched background migration: fills one batch, and enqueues the next.
class BackfillWorker
  include Sidekiq::Worker

  def perform(after)
    batch = Order.where(id: (after + 1)..).order(:id).limit(100).to_a
    return Ledger.note("backfilled") if batch.empty?

    Order.transaction do
      batch.each { |order| order.update!(cents: order.dollars * 100) }
      Ledger.note("batch", after: after)
      sleep 0.01 while File.exist?("hold-#{after}")
    end
    BackfillWorker.perform_async(batch.last.id)
  end
end
