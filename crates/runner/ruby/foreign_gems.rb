# frozen_string_literal: true

module Posse
  module Host
    # Finds the gems that work by changing how Sidekiq fetches. The pool does the fetching, so all but the two whose
    # rules it follows would do nothing.
    module ForeignGems
      KNOWN = { "sidekiq-throttled" => :Throttled, "sidekiq-limit_fetch" => :LimitFetch, "sidekiq-pro" => :Pro,
                "sidekiq-ent" => :Enterprise }.freeze
      # The pool does what these do, and more.
      SUPERSEDED = /\ASidekiq::(BasicFetch|(Base|Semi)?ReliableFetch)\z/

      # An app that would run, but not as its owners believe.
      class Unsupported < StandardError; end

      module_function

      def followed = [Throttled, LimitFetch].select(&:loaded?).map { |gem| gem::NAME }

      def in_force?(gem, boot) = gem.loaded? && !boot["ignored_gems"].include?(gem::NAME)

      def check(boot)
        names = unsupported - followed - boot["ignored_gems"]
        return if names.empty? || boot["is_stock"]

        raise Unsupported, "#{names.join(" and ")} would silently do nothing, because Posse fetches the jobs itself. " \
                           "Pass --stock-sidekiq to supervise plain Sidekiq processes, or run without its effect by " \
                           "passing #{names.map { |name| "--ignore-gem #{name}" }.join(" ")}", []
      end

      # A fetcher that was chosen only as Sidekiq's launcher was made.
      def late_fetchers(ignored)
        made = SIDEKIQ.fetchers.map { |fetcher| type_of(fetcher) }.reject { |type| type <= Sidekiq::BasicFetch }
        (unsupported(made) - followed - ignored).map do |name|
          "#{name} has chosen a fetcher, but Posse fetches the jobs itself, so it has no effect. Pass " \
            "--stock-sidekiq to supervise plain Sidekiq processes, or --ignore-gem #{name} to do without it"
        end
      end

      def waived?(patch, ignored)
        owner = patch.code.owner.name.to_s
        ignored.include?(patch.name) || KNOWN.slice(*ignored, *followed).each_value.any? do |name|
          owner.include?(name.to_s)
        end
      end

      # Gems that work, except beside some feature of Posse's that is in use.
      def warnings(boot)
        return [] unless boot["has_limits"] && defined?(::SidekiqUniqueJobs)

        ["sidekiq-unique-jobs' reaper frees the lock of any job that it cannot find, and it cannot see the jobs " \
         "that Posse's limits hold back. Give a class one or the other, or use Posse's own deduplication"]
      end

      def unsupported(more = [])
        known = KNOWN.select { |_, constant| Sidekiq.const_defined?(constant, false) }
        theirs = /\ASidekiq::(#{known.values.join("|")})\b/
        others = (patches + more).reject do |patch|
          SUPERSEDED.match?(patch.name) || (known.any? && theirs.match?(patch.name))
        end
        known.keys + others.map { |patch| gem_of(patch) }.uniq
      end

      # A chosen fetcher, and whatever has taken over the method that fetches. Sidekiq 6 stores its default fetcher as
      # the chosen one, which is nobody's choice even if the app has put a subclass in BasicFetch's place.
      def patches
        chosen = %i[fetch fetch_class].filter_map { |key| SIDEKIQ.options[key] }.map { |fetcher| type_of(fetcher) }
        (chosen - [Sidekiq::BasicFetch]) << Sidekiq::BasicFetch.instance_method(:retrieve_work).owner
      end

      def type_of(fetcher) = fetcher.is_a?(Module) ? fetcher : fetcher.class

      def gem_of(patch)
        file, = patch.name && Object.const_source_location(patch.name)
        (file && Patches.gem_at(file)) || patch.name || "a-custom-fetcher"
      end
    end
  end
end
