# frozen_string_literal: true

module Posse
  module Host
    # Answers the pool's questions about sidekiq-throttled. The gem itself decides, and keeps the counts.
    class Throttled
      NAME = "sidekiq-throttled"
      # How soon to ask again about a limit of 0, about a refusal that no rule accounts for, and after an error.
      WHILE_CLOSED = 2.0
      WHILE_UNEXPLAINED = 0.05
      WHILE_UNDECIDED = 0.5

      # The gem admits a job whenever asking Redis raises, as it does if no connection is free within a second. That is
      # common here, because jobs are judged outside their threads. This lets the judge see such an error.
      module NotesRedisErrors
        def redis(...)
          super
        rescue StandardError => e
          Thread.current[:posse_redis_error] = e
          raise
        end
      end

      # Releases before 1.0 have a fetcher of their own, which does more.
      def self.loaded? = !defined?(Sidekiq::Throttled::Patches::BasicFetch).nil?

      # Only the classes that have been loaded. The pool learns of the others from their jobs.
      def self.classes
        registry = Sidekiq::Throttled::Registry
        names = registry.each.map { |name, _| name } + registry.instance_variable_get(:@aliases).to_h.keys
        names.map { |name| Text.utf8(name) }
      end

      def initialize(wire, logging)
        Sidekiq.singleton_class.prepend(NotesRedisErrors)
        @wire = wire
        @logging = logging
        @warned_of = {}
        @unclassified = Queue.new
        Thread.new { loop { answer_class(*@unclassified.pop.values_at("id", "job")) } }
      end

      def classify(order) = @unclassified << order

      # As under Sidekiq, one job's slow proc holds up no other thread.
      def admit(order)
        Thread.new do
          admission = in_app(:granted) { judge(*order.values_at("job", "queue")) }
          @wire.event(:admitted, id: order["id"], admission: admission)
        end
      end

      private

      def answer_class(id, json)
        throttle = in_app({ strategy: "", key: "" }) do
          strategy, arguments = find(json)
          strategy && { strategy: name_of(strategy), key: key_of(strategy, arguments) }
        end
        @wire.event(:classified, id: id, throttle: throttle)
      end

      # A proc may load a class or use the database. The gem admits a job whose proc raises.
      def in_app(fallback, &block)
        result = fallback
        SIDEKIQ.options[:reloader].call { result = block.call }
        result
      rescue Exception
        fallback
      end

      def find(json)
        job = Sidekiq.load_json(json)
        arguments = defined?(Sidekiq::Throttled::Message) ? Sidekiq::Throttled::Message.new(job).job_args : job["args"]
        [Sidekiq::Throttled::Registry.get(job["wrapped"] || job["class"].to_s), arguments, job["args"]]
      end

      def name_of(strategy)
        name, = Sidekiq::Throttled::Registry.each.find { |_, one| one.equal?(strategy) }
        Text.utf8(name.to_s)
      end

      def rules(strategy) = [*strategy.concurrency, *strategy.threshold].compact

      # Jobs with one key are admitted or refused alike, so none waits behind another for nothing.
      def key_of(strategy, arguments)
        parts = rules(strategy).select(&:dynamic?).map do |rule|
          next "limit #{rule.limit(arguments).inspect}" unless rule.instance_variable_get(:@key_suffix)

          rule.send(:key, arguments).delete_prefix("#{rule.instance_variable_get(:@base_key)}:")
        end
        Text.utf8(parts.uniq.join(":"))
      rescue StandardError
        ""
      end

      def judge(json, queue)
        strategy, arguments, outer_arguments = find(json)
        return :needless unless strategy
        return refusal(strategy, arguments, outer_arguments, queue) if Sidekiq::Throttled.throttled?(json)

        error = Thread.current[:posse_redis_error]
        error ? undecided(error) : :granted
      end

      def undecided(error)
        unless @warned_of.key?(error.class)
          @warned_of[error.class] = true
          @logging.log("WARN", "#{NAME} could not ask Redis (#{error.class}), so its jobs wait until it can")
        end
        { refused: { seconds: WHILE_UNDECIDED, is_for_all: false } }
      end

      def refusal(strategy, arguments, outer_arguments, queue)
        target = target_queue(strategy, outer_arguments)
        return { diverted: target } unless target.empty? || target == queue

        waits = rules(strategy).to_h { |rule| [rule, wait_for(rule, arguments)] }.reject { |_, wait| wait&.zero? }
        { refused: { seconds: waits.empty? ? WHILE_UNEXPLAINED : waits.values.compact.max,
                     is_for_all: waits.keys.any? { |rule| !rule.dynamic? } } }
      rescue StandardError
        { refused: { seconds: WHILE_CLOSED, is_for_all: false } }
      end

      def target_queue(strategy, arguments)
        target = strategy.requeue_to if strategy.respond_to?(:requeue_to)
        Text.utf8((target.respond_to?(:call) ? target.call(*arguments) : target).to_s).delete_prefix("queue:")
      end

      # In seconds, or nil for the end of a running job.
      def wait_for(rule, arguments)
        limit = rule.limit(arguments)
        return 0.0 if limit.nil? || rule.count(*arguments) < limit
        return WHILE_CLOSED if limit <= 0
        return unless rule.respond_to?(:period)

        rule.respond_to?(:retry_in) ? rule.retry_in(*arguments).to_f : rule.period(arguments) / limit
      end
    end
  end
end
