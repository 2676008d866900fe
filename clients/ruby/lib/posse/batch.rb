# frozen_string_literal: true

require "securerandom"
require_relative "batch/callback"
require_relative "batch/filling"
require_relative "batch/member"
require_relative "batch/status"
require_relative "batch/stub"
require_relative "store"

module Posse
  # Jobs that are counted together, with callbacks for when they have all run.
  class Batch
    # No batch has that id, or it has expired.
    class NoSuchBatch < StandardError; end
    # The batch has finished or been cancelled, or is nested as deep as batches may be.
    class Closed < StandardError; end

    EVENTS = %w[complete success death finish].freeze
    DAY = 86_400
    # What can be set before the first call of #jobs, with the defaults. Times are in seconds.
    SETTINGS = { description: "", tags: [].freeze, callback_queue: nil, linger: DAY, lifetime: 30 * DAY }.freeze
    private_constant :EVENTS, :DAY, :SETTINGS

    attr_reader :bid, :parent_bid

    # How many jobs are gathered before they are stored. With nil, a whole block is stored in one step.
    attr_accessor :autoflush

    SETTINGS.each do |name, default|
      define_method(name) { @settings.fetch(name, default) }
      define_method(:"#{name}=") do |value|
        unstored(name)
        @settings[name] = value
      end
    end

    # With a +bid+, reopens that batch.
    def initialize(bid = nil)
      stored = bid && Status.new(bid)
      @bid = stored&.bid || SecureRandom.hex(12)
      @parent_bid = stored ? stored.parent_bid : Filling.current&.batch&.bid
      @settings = stored ? SETTINGS.keys.to_h { |name| [name, stored.public_send(name)] } : {}
      @stub = stored && Stub.new(self, nil)
      @callbacks = []
      @autoflush = 500
    end

    # At the event, a job calls +on_EVENT(status, options)+ on a new +target+. "Class#method" names another method.
    def on(event, target, options = {})
      raise ArgumentError, "a callback's options must be a Hash" unless options.is_a?(Hash)

      unless /\A[A-Z][\w:]*(#\w+[?!]?)?\z/.match?(target.to_s)
        raise ArgumentError, "a callback must be a class, or its name"
      end

      add_callback(event, Callback, [event.to_s, target.to_s, bid, JSON.parse(JSON.generate(options))])
    end

    # At the event, any job is enqueued. +job_class+ may be the name of a Rust worker or a command.
    def enqueue_on(event, job_class, *arguments) = add_callback(event, job_class, copy(arguments))

    # The jobs that the block pushes are members. Returns their jids, or nil if there are over 10,000.
    def jobs(&block)
      raise ArgumentError, "jobs needs a block" unless block

      @stub ||= start
      @filling = Filling.current || (@filling&.waiting? ? @filling : Filling.new)
      @filling.fill(self, @stub, &block)
    end

    def status = Status.new(bid)

    def parent = parent_bid && self.class.new(parent_bid)

    # The members that have not succeeded.
    def jids = status.members.filter_map { |id, state| id unless state.start_with?("other_") }

    def include?(jid) = !Sidekiq.redis { |redis| redis.call("HGET", Store::Keys::MEMBERS + bid, jid) }.nil?

    # They still run, but the batch neither counts them nor waits for them.
    def remove_jobs(*jids) = mark(ids: jids.flatten, progress: "removed")

    # Its jobs, and its children's, still start. They can ask +valid_within_batch?+.
    def invalidate_all = mark(mark: "invalidated_at")

    def valid?
      !status.invalidated?
    rescue NoSuchBatch
      false
    end

    private

    def mark(**change)
      Store::Script.call(:mark_batch, { bid: bid, **change })
      nil
    end

    def unstored(what)
      raise ArgumentError, "#{what} must come before the batch's first jobs" if @stub
    end

    # A callback is made into a job only at the batch's first jobs, and the caller may change its arguments meanwhile.
    def copy(value)
      case value
      when Array then value.map { |item| copy(item) }
      when Hash then value.dup.transform_values! { |item| copy(item) }
      when String then value.dup
      else value
      end
    end

    def add_callback(event, job_class, arguments)
      unstored("a callback")
      raise ArgumentError, "the events are #{EVENTS.join(", ")}, not #{event}" unless EVENTS.include?(event.to_s)

      @callbacks << [event.to_s, { "class" => job_class, "args" => arguments }]
      self
    end

    # The callbacks become jobs now, so that they have the caller's context.
    def start
      @parent_bid ||= Filling.current&.batch&.bid
      Stub.new(self, @callbacks.map { |event, item| [event, Callback.prepare(item, self)] }.select(&:last))
    end
  end
end
