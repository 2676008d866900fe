# frozen_string_literal: true

module Posse
  module Host
    # Keeps Active Record's pools large enough for every job thread, and for the threads that run hooks.
    #
    # Under `-c auto` it is the other way round: pools grow only to serve the fewest threads, and bound the most.
    module Database
      SPARE = 2

      class << self
        # Nil unless under `-c auto`.
        attr_accessor :least_threads, :most_threads

        # Rails's own database.yml takes the size of its pool from this.
        def suggest_size
          size = ENV["RAILS_MAX_THREADS"].to_i
          size = least_threads ? size.nonzero? || (@suggested = most_threads + SPARE) : [size, SIDEKIQ.concurrency].max
          ENV["RAILS_MAX_THREADS"] = size.to_s
        end

        # Must be called before Rails loads.
        def fit_pools
          return unless File.directory?(SIDEKIQ.options[:require])

          require "active_support"
          ActiveSupport.on_load(:active_record) do
            settings = "ActiveRecord::DatabaseConfigurations::HashConfig".safe_constantize
            name = Database.size_name(settings)
            settings.prepend(Database.floor(name)) if name
          end
        end

        # Rails 8.1 renamed the setting.
        def size_name(settings) = %i[max_connections pool].find { |name| settings&.method_defined?(name) }

        def floor(name)
          Module.new do
            define_method(name) { super()&.then { |size| Database.fit(size) } }
          end
        end

        # A pool that took its size from our suggestion grows for capsules that the app has added since.
        def fit(size)
          return [size, threads + SPARE].max unless least_threads

          fitted = [size, other_threads + (size == @suggested ? most_threads : least_threads) + SPARE].max
          (@raised_from ||= {})[fitted] = size if fitted > size
          fitted
        end

        # Sets as many threads as the operator allows and the smallest pool can serve. Returns words if that is fewer.
        def bound_threads
          return unless least_threads

          size = sizes.min
          SIDEKIQ.concurrency = size ? (size - SPARE - other_threads).clamp(least_threads, most_threads) : most_threads
          return if SIDEKIQ.concurrency == most_threads

          "-c auto stops at #{SIDEKIQ.concurrency} threads, since the app's database pool has #{connections(size)}; " \
            "#{SPARE + other_threads} are kept for hooks#{" and other capsules" if other_threads.positive?}. " \
            "For more threads, enlarge the pool in database.yml"
        end

        private

        def connections(size)
          given = @raised_from&.[](size) or return "#{size} connections"

          "#{given} connections, which Posse has raised to #{size}"
        end

        def threads
          SIDEKIQ.options.respond_to?(:total_concurrency) ? SIDEKIQ.options.total_concurrency : SIDEKIQ.concurrency
        end

        def other_threads = threads - SIDEKIQ.concurrency

        def sizes
          return [] unless defined?(ActiveRecord::Base) && ActiveRecord::Base.respond_to?(:connection_db_config)

          settings = in_use.map(&:db_config)
          # A database that is only declared may be connected to later.
          declared = ActiveRecord::Base.configurations.configurations
          settings += declared.select { |one| one.env_name == SIDEKIQ.options[:environment] && !among?(one, settings) }
          settings.filter_map { |one| size_name(one.class)&.then { |name| one.public_send(name) } }
        end

        def among?(one, others) = others.any? { |other| other.database == one.database && other.host == one.host }

        def in_use
          handler = ActiveRecord::Base.connection_handler
          is_old = ActiveRecord.version < Gem::Version.new("7.1")
          is_old ? handler.all_connection_pools : handler.connection_pool_list(:all)
        end
      end
    end
  end
end
