# frozen_string_literal: true

module Posse
  module Host
    # Keeps Active Record's pools large enough for every job thread, and for the threads that run hooks.
    module Database
      SPARE = 2

      # Must be called before Rails loads. Rails 8.1 renamed the setting.
      def self.fit_pools
        return unless File.directory?(SIDEKIQ.options[:require])

        require "active_support"
        ActiveSupport.on_load(:active_record) do
          settings = "ActiveRecord::DatabaseConfigurations::HashConfig".safe_constantize
          name = %i[max_connections pool].find { |candidate| settings&.method_defined?(candidate) }
          settings.prepend(Database.floor(name)) if name
        end
      end

      def self.floor(name)
        Module.new do
          define_method(name) { super()&.then { |size| [size, Database.threads + SPARE].max } }
        end
      end

      def self.threads
        SIDEKIQ.options.respond_to?(:total_concurrency) ? SIDEKIQ.options.total_concurrency : SIDEKIQ.concurrency
      end
    end
  end
end
