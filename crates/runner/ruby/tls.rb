# frozen_string_literal: true

require "openssl"

module Posse
  module Host
    # Translates between `ssl_params` and the pool's TLS settings.
    module Tls
      PASSED = %i[ca_file ca_path verify_mode verify_hostname verify_depth].freeze
      CERTIFICATE = /-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----/m

      # A store cannot be asked what it holds, so what goes into each is noted.
      module Noted
        def posse_contents = (@posse_contents ||= { certificates: [], directories: [] })

        def add_cert(certificate) = super.tap { posse_contents[:certificates] << certificate }

        def add_file(path) = super.tap { posse_contents[:certificates] << File.expand_path(path) }

        def add_path(path) = super.tap { posse_contents[:directories] << File.expand_path(path) }

        def set_default_paths = super.tap { posse_contents[:has_defaults] = true }

        def flags=(flags)
          posse_contents[:beyond_us] = "revocation lists" if flags.anybits?(OpenSSL::X509::V_FLAG_CRL_CHECK)
          super
        end

        def verify_callback=(callback)
          posse_contents[:beyond_us] = "a verify_callback" if callback
          super
        end
      end
      OpenSSL::X509::Store.prepend(Noted)

      module_function

      def from_pool(tls)
        params = tls.transform_keys(&:to_sym)
        chain = [*params[:cert], *params[:extra_chain_cert]].flat_map { |pem| read(pem).scan(CERTIFICATE) }
        own, *issuers = chain.map { |pem| OpenSSL::X509::Certificate.new(pem) }
        key = params[:key] && OpenSSL::PKey.read(read(params[:key]))
        more = { min_version: params[:min_version]&.to_sym, extra_chain_cert: (issuers if issuers.any?) }
        params.slice(*PASSED).merge(more, cert: own, key: key).compact
      end

      def for_pool(given)
        params = given.transform_keys(&:to_sym).compact
        refuse("verify_callback") if params[:verify_callback]
        params.delete(:verify_depth) if params[:verify_depth]&.negative?
        paths = params.slice(:ca_file, :ca_path).transform_values { |path| File.expand_path(path) }
        version = "TLS1_3" if only_newest?(params)
        more = { cert_store: store(params[:cert_store]), min_version: version }
        params.slice(*PASSED).merge(paths, identity(params), more).compact
      end

      def identity(params)
        return {} unless params[:cert] && params[:key]

        { cert: [params[:cert], *params[:extra_chain_cert]].map { |one| read(text(one)) }.join("\n"),
          key: text(params[:key]) }
      end

      def store(given)
        return unless given
        return { has_defaults: true } if given.equal?(OpenSSL::SSL::SSLContext::DEFAULT_CERT_STORE)

        contents = given.posse_contents
        refuse("a cert_store with #{contents[:beyond_us]}") if contents[:beyond_us]
        contents.merge(certificates: contents[:certificates].map { |one| text(one) })
      end

      def only_newest?(params) = ["TLS1_3", OpenSSL::SSL::TLS1_3_VERSION.to_s].include?(params[:min_version].to_s)

      # PEM, or the absolute path of a file of it.
      def text(value)
        return value.to_pem if value.respond_to?(:to_pem)

        value.to_s.include?("-----BEGIN") ? value.to_s : File.expand_path(value)
      end

      def read(text) = text.include?("-----BEGIN") ? text : File.read(text)

      def refuse(option)
        raise ArgumentError, "Posse cannot honour #{option} in Redis's ssl_params, and will not verify less than the " \
                             "app asks. Trust the certificate by ca_file, or pass --stock-sidekiq", []
      end
    end
  end
end
