# frozen_string_literal: true

require "bundler/setup"
require "rails"
require "sidekiq"
require "sidekiq/rails"

module Guest
  # The least that boots as Rails, and writes to its own directory.
  class Application < Rails::Application
    config.eager_load = true
    config.secret_key_base = "guest"
  end
end
