# frozen_string_literal: true

module Posse
  module Host
    # Finds what the app and its gems have changed in Sidekiq's server, and which of those changes have no effect.
    module Patches
      HOME = "#{File.dirname(Sidekiq::CLI.instance_method(:run).source_location.first)}/".freeze
      # For each class, the methods that run under Posse. A patch to any other is ignored.
      CALLED = {
        Sidekiq::Launcher => %i[initialize run quiet stop stopping? start_heartbeat beat heartbeat ❤ clear_heartbeat],
        Sidekiq::Manager => %i[initialize start quiet stop stopped?],
        Sidekiq::Processor => %i[initialize start run process dispatch stats profile constantize execute_job terminate
                                 stopping?],
        Sidekiq::JobRetry => %i[initialize global local process_retry attempt_retry exception_caused_by_shutdown?],
        Sidekiq::BasicFetch => [], Sidekiq::BasicFetch::UnitOfWork => []
      }.freeze
      # Tracers wrap Sidekiq's fetching and polling only to trace it, or to keep it out of their traces.
      HARMLESS = /\A(Datadog|OpenTelemetry|ElasticAPM|NewRelic|Instana|ScoutApm|Skylight|Appsignal|Sentry)::/

      # The methods of Sidekiq's client that make a payload ready, and those that store it.
      PREPARING = %i[push normalize_item normalized_hash process_single].freeze
      STORING = %i[raw_push atomic_push].freeze

      # A method that is not Sidekiq's own, in the class +target+.
      Patch = Struct.new(:target, :code) do
        def file = code.source_location.first

        def gem = Patches.gem_at(file)

        # What --ignore-gem calls it.
        def name = gem || (code.owner.name unless code.owner == target) || File.basename(file)

        def to_s
          "#{name} changes #{target}##{code.name} at #{code.source_location.join(":")}, but Posse does that work " \
            "itself, so the change has no effect. Pass --stock-sidekiq to supervise plain Sidekiq processes, or " \
            "--ignore-gem #{name} to do without it"
        end
      end

      class << self
        # Notes which methods Sidekiq has. It must be called before the app loads.
        def survey
          @uncalled = CALLED.to_h { |target, called| [target, names(target) - called] }
          @uncalled[Sidekiq::CLI] = %i[launch handle_signal]
          @uncalled[Sidekiq::Capsule] = %i[fetcher] if defined?(Sidekiq::Capsule)
          @polling = [Sidekiq::Scheduled::Poller, Sidekiq::Scheduled::Enq].to_h { |target| [target, names(target)] }
        end

        # +objects+ are the server's live ones, which may be of subclasses, or have been extended one by one.
        def ignored(objects, overwritten)
          (find(@uncalled, objects) + overwritten).uniq(&:to_s)
        end

        # Who has changed how due jobs are enqueued, if anyone has. Sidekiq's poller must then do it.
        def due_job_mover(poller)
          chosen = SIDEKIQ.options[:scheduled_enq]
          return chosen.to_s if chosen && chosen != Sidekiq::Scheduled::Enq
          return "Sidekiq::Scheduled::SETS" if Sidekiq::Scheduled::SETS.sort != %w[retry schedule]

          (find(@polling, [poller]) + of_client(STORING)).first&.name
        end

        # The app's patches to these methods of Sidekiq's client. The pool does what the gem's would.
        def of_client(names)
          find({ Sidekiq::Client => names }, []).reject { |patch| patch.code.owner.name.to_s.start_with?("Posse::") }
        end

        def names(owner) = owner.instance_methods(false) + owner.private_instance_methods(false)

        def chain(code) = Enumerator.produce(code) { |link| link.super_method or raise StopIteration }.first(100)

        def ours?(code) = code.source_location&.first&.start_with?("posse/")

        def stock?(code) = code.source_location&.first&.start_with?(HOME)

        def unpatched?(code) = stock?(code) || ours?(code)

        # Whether it was made with define_method, as wrappers that keep the earlier method in a variable are.
        def closure?(code) = RubyVM::InstructionSequence.of(code)&.label&.start_with?("block")

        def calls_super?(code)
          instructions = RubyVM::InstructionSequence.of(code)
          instructions.nil? || instructions.disasm.match?(/invokesuper|super_method/)
        end

        def gem_at(file) = Gem.loaded_specs.each_value.find { |spec| file.start_with?("#{spec.full_gem_path}/") }&.name

        private

        def find(methods, objects)
          methods.flat_map do |target, names|
            # The constant may by now name another class.
            holders = [target, Object.const_get(target.name), *objects.grep(target).map(&:singleton_class)].uniq
            found = holders.product(names).flat_map { |holder, name| foreign(holder, name) }
            found.map { |code| Patch.new(target, code) }
          end
        end

        def foreign(holder, name)
          return [] unless holder.method_defined?(name) || holder.private_method_defined?(name)

          chain(holder.instance_method(name)).take_while { |code| !sidekiqs?(code) }
                                             .reject { |code| HARMLESS.match?(code.owner.name) }
        end

        def sidekiqs?(code) = code.source_location.nil? || unpatched?(code)
      end
    end
  end
end
