# frozen_string_literal: true

# The jobs of the realistic mix, as an initializer of the Rails test app. Each notes its wait, and when it ended.

require "erb"

# As in the production.rb that Rails generates.
Rails.logger.level = :info

# Somebody who has bought something.
class Customer < ActiveRecord::Base
  has_many :purchases
  has_many :notices
end

# One thing that a customer bought.
class Purchase < ActiveRecord::Base
  belongs_to :customer
end

# What a customer has been sent.
class Notice < ActiveRecord::Base
  belongs_to :customer
  validates :body, presence: true
end

# What the jobs share.
class MixJob < ActiveJob::Base
  around_perform do |job, run|
    waited = Process.clock_gettime(Process::CLOCK_MONOTONIC) - job.arguments.last
    run.call
  ensure
    File.write("runs", "#{waited} #{Process.clock_gettime(Process::CLOCK_MONOTONIC)}\n", mode: "a")
  end
end

# Reads a few rows, fills in a template, waits 20 ms as if for a mail server, and writes two rows.
class NoticeJob < MixJob
  TEMPLATE = ERB.new(<<~TEXT)
    Dear <%= customer.name.titleize %>,
    <% purchases.each do |one| %><%= one.item.humanize %>: <%= one.cents / 100.0 %> on <%= one.created_at.to_date %>
    <% end %>
  TEXT

  def perform(id, _pushed)
    customer = Customer.find(id)
    body = TEMPLATE.result_with_hash(customer: customer, purchases: customer.purchases.order(:id).to_a)
    sleep 0.02
    Customer.transaction do
      customer.notices.create!(body: body)
      customer.touch
    end
  end
end

# Computes for about 100 ms.
class ReportJob < MixJob
  def perform(id, _pushed)
    rows = Purchase.where(customer_id: id).map(&:attributes)
    days = Array.new(12_000) { |day| rows.group_by { |row| (row["cents"] + day) % 3 } }
    days.sum { |groups| groups.sum { |_, group| group.sum { |row| row["cents"] } } }
  end
end

# Fails after a query.
class BrokenJob < MixJob
  def perform(id, _pushed) = Customer.find(-id)
end
