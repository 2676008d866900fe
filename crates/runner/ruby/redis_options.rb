# frozen_string_literal: true

module Posse
  module Host
    # Translates between the options of Ruby's Redis clients and the pool's.
    module RedisOptions
      # Where Sidekiq and redis-client wrap a fixed password in a proc, to keep it out of logs.
      WRAPPERS = %r{/(redis_client/(sentinel_)?config|sidekiq/redis_connection)\.rb\z}

      module_function

      # The pool's Redis as options for Sidekiq.
      def from_pool(redis)
        kind, place = redis["address"].first
        options = { username: redis["username"], password: redis["password"], db: redis["database"] }
        options[:ssl_params] = Tls.from_pool(redis["tls"]) if redis["tls"]
        options.merge(address(kind, place, redis["tls"] ? "rediss" : "redis")).compact
      end

      def address(kind, place, scheme)
        return { url: "unix://#{place}" } if kind == "unix"
        return { url: "#{scheme}://#{place["host"].sub(/\A.*:.*\z/, '[\0]')}:#{place["port"]}" } if kind == "tcp"

        login = place["sentinels"].first
        sentinels = place["sentinels"].map do |sentinel|
          { host: sentinel["host"], port: sentinel["port"],
            ssl: sentinel["ssl"].nil? ? scheme == "rediss" : sentinel["ssl"] }
        end
        { url: "#{scheme}://#{place["name"]}", name: place["name"], role: :master, sentinels: sentinels,
          sentinel_username: login["username"], sentinel_password: login["password"] }
      end

      # The app's options as the pool's RedisOptions.
      def for_pool(options)
        found = options.slice(:url, :host, :path, :namespace).merge(name: options[:master_name] || options[:name])
        found = found.transform_values { |value| value&.to_s }
        found.merge(numbers(options), login(options), nodes: options[:nodes]&.map { true },
                                                      sentinels: options[:sentinels]&.map do |one|
                                                                   sentinel(one, options)
                                                                 end).compact
      end

      # Whether a password in them is computed by the app, and so may change.
      def changing?(options)
        [options, *options[:sentinels]].grep(Hash).map { |part| part[:password] }.any? do |password|
          password.respond_to?(:call) && !(password.is_a?(Proc) && WRAPPERS.match?(password.source_location&.first))
        end
      end

      # The options as redis-client has understood them, whatever form they were given in.
      def of_client(config)
        names = %i[username password db ssl ssl_params
                   read_timeout] + (config.sentinel? ? %i[name] : %i[host port path])
        options = names.to_h { |name| [name, config.instance_variable_get("@#{name}")] }
        config.sentinel? ? options.merge(sentinels: config.sentinels.map { |one| of_client(one) }) : options
      end

      def numbers(options)
        timeout = options[:network_timeout] || options[:read_timeout] || options[:timeout]
        { port: options[:port]&.to_i, db: options[:db]&.to_i, timeout: timeout&.to_f }
      end

      def login(options)
        username, password = options.values_at(:username, :password)
        password = password.call(username || "default") if password.respond_to?(:call)
        { username: username&.to_s, password: password&.to_s, ssl: options[:ssl] ? true : false,
          ssl_params: (Tls.for_pool(options[:ssl_params]) if options[:ssl] && options[:ssl_params]) }
      end

      # What a Sentinel does not say of TLS is as for the primary.
      def sentinel(given, primary)
        own = primary.slice(:ssl, :ssl_params).merge(given.transform_keys(&:to_sym))
        login(own).merge(host: own[:host].to_s, port: (own[:port] || 26_379).to_i).compact
      end
    end
  end
end
