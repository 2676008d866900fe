# frozen_string_literal: true

module Posse
  module Host
    # The app gets Sidekiq's real launcher, managers and processors. Only the few methods that would fetch, or write
    # what the pool writes, are handed to Posse.
    #
    # That is done before the app loads, so a gem's patch goes round Posse's version as it would go round Sidekiq's.
    module Seams
      METHODS = {
        Sidekiq::Launcher => { "❤": :beat, clear_heartbeat: :nothing },
        Sidekiq::Manager => { quiet: :quieted, stop: :await_exit },
        Sidekiq::Scheduled::Poller => { start: :nothing },
        Sidekiq::Processor => { run: :work, get_one: :work_instead, process: :process },
        Sidekiq::JobRetry => { global: :guard, process_retry: :fail_job, attempt_retry: :fail_job }
      }.freeze
      # Sidekiq's own version follows Posse's.
      OBSERVED = %i[quiet].freeze
      # An app's own version of these stores the retry itself, which is as good.
      REPLACEABLE = %i[process_retry attempt_retry].freeze
      # A prepended version of these that never calls super would fetch or beat in the pool's place.
      INDISPENSABLE = %i[run ❤].freeze

      @originals = {}

      class << self
        def open
          METHODS.each do |owner, seams|
            (seams.keys & Patches.names(owner)).each do |name|
              @originals[[owner, name]] = owner.instance_method(name)
              cut(owner, name)
            end
          end
        end

        # From now on +handler+ answers for that object. Any that the app makes itself stay as Sidekiq wrote them.
        def attach(object, handler) = object.instance_variable_set(:@posse, handler)

        # Opens again the seams that the app has overwritten outright. Returns those patches, which are thus ignored.
        def mend
          overwritten = @originals.keys.filter_map do |owner, name|
            next if REPLACEABLE.include?(name) || reachable?(owner, name)

            own_method(owner, name).tap { cut(owner, name) }
          end
          overwritten.map { |code| Patches::Patch.new(code.owner, code) } + bypass_dead_ends
        end

        private

        def cut(owner, name)
          original = @originals.fetch([owner, name])
          message = METHODS.fetch(owner).fetch(name)
          is_observed = OBSERVED.include?(name)
          is_private = owner.private_method_defined?(name)
          owner.alias_method(name, name) unless owner.ancestors.first != owner # Spares a warning of redefinition.
          owner.define_method(name) do |*arguments, &block|
            answer = @posse&.send(message, self, *arguments, &block)
            @posse && !is_observed ? answer : original.bind_call(self, *arguments, &block)
          end
          owner.send(:ruby2_keywords, name)
          owner.send(:private, name) if is_private
        end

        def bypass_dead_ends
          @originals.keys.select { |_, name| INDISPENSABLE.include?(name) }.flat_map do |owner, name|
            prepended = Patches.chain(owner.instance_method(name)).take_while { |code| code.owner != owner }
            prepended.reject { |code| Patches.calls_super?(code) }.map do |code|
              code.owner.alias_method(name, name) # Spares a warning of redefinition.
              code.owner.define_method(name) { |*arguments, &block| super(*arguments, &block) }
              code.owner.send(:ruby2_keywords, name)
              Patches::Patch.new(owner, code)
            end
          end
        end

        # It may be under an alias, or be held by the method that took its place.
        def reachable?(owner, name)
          ours = Patches.names(owner).map { |other| own_method(owner, other) }.select { |found| Patches.ours?(found) }
          ours.any? { |found| found.original_name == name } || Patches.closure?(own_method(owner, name))
        end

        def own_method(owner, name)
          outermost = owner.instance_method(name)
          Patches.chain(outermost).find { |found| found.owner == owner } || outermost
        end
      end
    end
  end
end
