# frozen_string_literal: true

require "rails"
%w[action_controller action_mailer active_job active_record].each { |part| require "#{part}/railtie" }
require "sidekiq"
require "sidekiq/rails"

module Shop
  # A small but real Rails application.
  class Application < Rails::Application
    config.load_defaults Rails::VERSION::STRING.to_f
    config.root = File.expand_path("..", __dir__)
    config.eager_load = config.cache_classes = Rails.env.production?
    config.secret_key_base = "for tests"
    config.active_job.queue_adapter = :sidekiq
    config.action_mailer.delivery_method = :file
    config.action_mailer.file_settings = { location: config.root.join("mail") }
  end
end
