# frozen_string_literal: true

module Posse
  # What a job class declares about itself, for `posse catalog`. Subclasses inherit it. The names are GitLab's.
  # rubocop:disable Naming/AccessorMethodName
  module Attributes
    URGENCIES = %i[high low throttled].freeze
    BOUNDARIES = %i[cpu memory unknown].freeze

    def self.snake_case(name)
      name.gsub("::", "_").gsub(/(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/, "_").downcase
    end

    def urgency(value) = declare(:urgency, value.to_sym, URGENCIES)

    def feature_category(value) = declare(:feature_category, value.to_sym)

    def resource_boundary(value) = declare(:resource_boundary, value.to_sym, BOUNDARIES)
    alias worker_resource_boundary resource_boundary

    def tags(*values) = declare(:tags, values.flatten.map(&:to_sym))

    def worker_has_external_dependencies! = declare(:has_external_dependencies, true)
    alias has_external_dependencies! worker_has_external_dependencies!

    def idempotent! = declare(:idempotent, true)

    def big_payload! = declare(:big_payload, true)

    # Drops a push while a job with the same arguments waits, or with :until_executed waits or runs.
    def deduplicate(strategy, if_deduplicated: nil, **options)
      options[:reschedule_once] = true if if_deduplicated.to_s == "reschedule_once"
      declare(:deduplication, strategy.to_s == "none" ? nil : Deduplication.rules(strategy, **options))
    end

    def deduplication
      rules = declared(:deduplication)
      raise ArgumentError, "#{name} is deduplicated, and so must be idempotent!" if rules && !idempotent?

      rules
    end

    # With a value it declares, and without one it reads.
    def queue_namespace(value = nil) = value ? declare(:queue_namespace, value.to_sym) : declared(:queue_namespace)

    # The positions, from 0, of arguments that the log may show. Without any it reads.
    def loggable_arguments(*positions)
      positions.empty? ? declared(:loggable_arguments) || [] : declare(:loggable_arguments, positions.flatten)
    end

    def get_urgency = declared(:urgency) || :low

    def get_feature_category = declared(:feature_category)

    def get_worker_resource_boundary = declared(:resource_boundary) || :unknown

    def get_tags = declared(:tags) || []

    def worker_has_external_dependencies? = declared(:has_external_dependencies) == true

    def idempotent? = declared(:idempotent) == true

    def big_payload? = declared(:big_payload) == true

    protected

    def declared(key)
      (@posse_attributes || {}).fetch(key) { superclass.declared(key) if superclass.is_a?(Attributes) }
    end

    private

    def declare(key, value, allowed = nil)
      raise ArgumentError, "#{key} must be one of #{allowed.join(", ")}" if allowed && !allowed.include?(value)

      (@posse_attributes ||= {})[key] = value
    end
  end
  # rubocop:enable Naming/AccessorMethodName
end
