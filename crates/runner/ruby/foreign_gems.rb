# frozen_string_literal: true

module Posse
  module Host
    # Finds the gems that work by changing how Sidekiq fetches. The pool does the fetching, so they would do nothing.
    module ForeignGems
      KNOWN = { "sidekiq-throttled" => :Throttled, "sidekiq-limit_fetch" => :LimitFetch, "sidekiq-pro" => :Pro,
                "sidekiq-ent" => :Enterprise }.freeze
      # The pool does what these do, and more.
      SUPERSEDED = /\ASidekiq::(BasicFetch|(Base|Semi)?ReliableFetch)\z/

      # An app that would run, but not as its owners believe.
      class Unsupported < StandardError; end

      module_function

      def check(ignored)
        names = unsupported - ignored
        return if names.empty?

        raise Unsupported, "#{names.join(" and ")} would silently do nothing, because Posse fetches the jobs itself. " \
                           "Pass --stock-sidekiq to supervise plain Sidekiq processes, or run without its effect by " \
                           "passing #{names.map { |name| "--ignore-gem #{name}" }.join(" ")}", []
      end

      # GitLab starts its own in a start-up hook, on the port that the supervisor already has.
      def silence_gitlab_health_server
        return unless defined?(::Gitlab::HealthChecks::Server)

        ::Gitlab::HealthChecks::Server.prepend(Module.new { def start = nil })
      end

      def unsupported
        known = KNOWN.select { |_, constant| Sidekiq.const_defined?(constant, false) }
        theirs = /\ASidekiq::(#{known.values.join("|")})\b/
        others = patches.reject { |patch| SUPERSEDED.match?(patch.name) || (known.any? && theirs.match?(patch.name)) }
        known.keys + others.map { |patch| gem_of(patch) }.uniq
      end

      # A chosen fetcher, and whatever has taken over the method that fetches.
      def patches
        chosen = %i[fetch fetch_class].filter_map { |key| SIDEKIQ.options[key] }
        chosen.map { |fetcher| fetcher.is_a?(Module) ? fetcher : fetcher.class } <<
          Sidekiq::BasicFetch.instance_method(:retrieve_work).owner
      end

      def gem_of(patch)
        file, = patch.name && Object.const_source_location(patch.name)
        spec = file && Gem.loaded_specs.each_value.find { |candidate| file.start_with?("#{candidate.full_gem_path}/") }
        spec&.name || patch.name || "a-custom-fetcher"
      end
    end
  end
end
