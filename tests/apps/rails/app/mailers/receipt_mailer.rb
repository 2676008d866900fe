# frozen_string_literal: true

# Writes to the `mail` directory.
class ReceiptMailer < ActionMailer::Base
  def receipt(order) = mail(from: "shop@example.com", to: "ann@example.com", body: "Order #{order.id}")
end
