# frozen_string_literal: true

# Stores some rows of an import. A crash may make it run twice, which an upsert allows.
class ImportRowsJob < ActiveJob::Base
  retry_on ActiveRecord::StatementInvalid, wait: 1, attempts: 20

  def perform(rows) = Order.upsert_all(rows.map { |row| row.slice("id", "dollars") })
end
