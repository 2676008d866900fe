# frozen_string_literal: true

require "uri"

module Posse
  module Host
    # Translates between the options of Ruby's Redis clients and the pool's.
    module RedisOptions
      module_function

      # The pool's Redis as options for Sidekiq.
      def from_pool(redis)
        kind, place = redis["address"].first
        options = { username: redis["username"], password: redis["password"], db: redis["database"] }
        options[:ssl_params] = ssl_params(redis["tls"]) if redis["tls"]
        options.merge(address(kind, place, redis["tls"] ? "rediss" : "redis")).compact
      end

      def address(kind, place, scheme)
        return { url: "unix://#{place}" } if kind == "unix"
        return { url: "#{scheme}://#{place["host"].sub(/\A.*:.*\z/, '[\0]')}:#{place["port"]}" } if kind == "tcp"

        { url: "#{scheme}://#{place["name"]}", name: place["name"], role: :master,
          sentinels: place["hosts"].map { |host| host.transform_keys(&:to_sym) },
          sentinel_username: place["username"], sentinel_password: place["password"] }
      end

      def ssl_params(tls)
        require "openssl"
        params = tls.compact.transform_keys(&:to_sym)
        params[:cert] &&= OpenSSL::X509::Certificate.new(pem(params[:cert]))
        params[:key] &&= OpenSSL::PKey.read(pem(params[:key]))
        params
      end

      def pem(text) = text.include?("-----BEGIN") ? text : File.read(text)

      # The app's options as the pool's RedisOptions.
      def for_pool(options)
        found = options.slice(:url, :host, :path, :username, :name, :namespace, :sentinel_username)
                       .merge(name: options[:master_name] || options[:name]).transform_values { |value| value&.to_s }
        found.merge!(numbers(options), sentinels(options), ssl: options[:ssl] ? true : nil, ssl_params: tls(options))
        found.merge(password: secret(options[:password], options[:username]), nodes: options[:nodes]&.map do
                                                                                       true
                                                                                     end).compact
      end

      # The options from which redis-client's +config+ was made.
      def of_client(config)
        return of_sentinel_client(config) if config.sentinel?

        %i[host port path db username password ssl ssl_params read_timeout].to_h do |name|
          [name, config.instance_variable_get("@#{name}")]
        end
      end

      def of_sentinel_client(config)
        sentinels = config.sentinels.map { |sentinel| of_client(sentinel).slice(:host, :port, :username, :password) }
        config.instance_variable_get(:@client_config).merge(name: config.instance_variable_get(:@name),
                                                            sentinels: sentinels)
      end

      def numbers(options)
        timeout = options[:network_timeout] || options[:read_timeout] || options[:timeout]
        { port: options[:port]&.to_i, db: options[:db]&.to_i, timeout: timeout&.to_f }
      end

      def sentinels(options)
        hosts = Array(options[:sentinels]).map { |host| sentinel(host) }
        login = hosts.first || {}
        { sentinels: hosts.map { |host| { host: host[:host].to_s, port: (host[:port] || 26_379).to_i } },
          sentinel_username: options[:sentinel_username] || login[:username],
          sentinel_password: secret(options[:sentinel_password] || login[:password], options[:sentinel_username]) }
      end

      def sentinel(host)
        return host.transform_keys(&:to_sym) if host.is_a?(Hash)

        URI(host).then { |url| { host: url.hostname, port: url.port, password: url.password } }
      end

      def secret(password, username) = (password.respond_to?(:call) ? password.call(username) : password)&.to_s

      def tls(options)
        params = options[:ssl_params]&.transform_keys(&:to_sym) or return
        texts = params.slice(:ca_file, :ca_path, :cert, :key).compact
        texts.transform_values { |value| value.respond_to?(:to_pem) ? value.to_pem : value.to_s }
             .merge(params.slice(:verify_mode))
      end
    end
  end
end
