# frozen_string_literal: true

require "sidekiq/middleware/current_attributes"

# Who the request is for.
class Current < ActiveSupport::CurrentAttributes
  attribute :shopper
end

Sidekiq::CurrentAttributes.persist(Sidekiq::VERSION < "7" ? Current : "Current")
