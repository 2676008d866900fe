# frozen_string_literal: true

# A shop that keeps itself busy, for `posse demo --web`.

require "sidekiq"

# What the shop's jobs have in common.
class ShopWorker
  include Sidekiq::Worker

  TENANTS = %w[acme globex initech umbrella].freeze

  def self.for(tenant, *arguments) = Sidekiq::Client.push("class" => self, "args" => arguments, "meta.user" => tenant)
end

# Quick, and never fails.
class ReceiptWorker < ShopWorker
  sidekiq_options queue: "mailers"

  def perform(_order_id) = sleep(0.01 + (rand * 0.05))
end

# Sometimes fails, and soon gives up.
class WebhookWorker < ShopWorker
  sidekiq_options queue: "webhooks", retry: 1, backtrace: true
  sidekiq_retry_in { 20 }

  def perform(hook_id)
    sleep(rand * 0.2)
    raise IOError, "the endpoint #{hook_id} refused the connection" if hook_id == 7
    raise KeyError, "the hook has no secret" if rand < 0.03
  end
end

# What a tenant can flood the shop with.
class ImportWorker < ShopWorker
  def perform(_row) = sleep(0.2 + (rand * 0.4))
end

# Takes long enough to be cancelled.
class ReportWorker < ShopWorker
  def perform = sleep(1800)
end

# Each second's orders.
class TrafficWorker < ShopWorker
  def perform
    begin_the_day if Sidekiq.redis { |redis| redis.incr("shop:seconds") } == 1
    (6 + (4 * Math.sin(Time.now.to_f / 40))).to_i.times { ReceiptWorker.for(TENANTS.sample, rand(9999)) }
    3.times { WebhookWorker.for(TENANTS.sample, rand(20)) }
    2.times { ImportWorker.for(TENANTS.sample, rand(9999)) }
  end

  def begin_the_day
    ReportWorker.for("globex")
    FloodWorker.new.perform
  end
end

# One tenant uploads a large file.
class FloodWorker < ShopWorker
  def perform = 1500.times { |row| ImportWorker.for("acme", row) }
end
