# frozen_string_literal: true

# Makes Sidekiq's API, and so its Web UI, treat held-back jobs as part of their queue.
module SidekiqApi
  # A runner and the gem each bring a copy of this module. Only the first is installed, so that no job counts twice.
  def self.install
    require "sidekiq/api"
    require "sidekiq/paginator"
    return if Sidekiq::Queue.private_method_defined?(:posse_held_back)

    wrap(Sidekiq::Queue, Queue)
    wrap(Sidekiq::Queue.singleton_class, AllQueues)
    wrap(Sidekiq::JobRecord, JobRecord)
    Removals.install
    Sidekiq::Paginator.prepend(Paginator)
    stats = wrap(Sidekiq::Stats, Stats)
    wrap(stats, Summaries) if stats.method_defined?(:queue_summaries)
    stats.const_defined?(:Queues, false) ? wrap(stats::Queues, Lengths) : wrap(stats, Sizes)
  end

  def self.wrap(...) = Wrapping.wrap(...)

  # The number of held-back jobs in each queue that has any. Sidekiq may have forgotten that queue.
  def self.held_back_sizes = HeldBack.by_queue.transform_values(&:size).select { |_, size| size.positive? }

  # Adds the held-back jobs to a hash of queues' sizes, and keeps the largest first.
  def self.add_to(sizes)
    held_back = held_back_sizes
    return sizes if held_back.empty?

    sizes.merge(held_back) { |_, queued, held| queued + held }.sort_by { |_, size| -size }.to_h
  end

  # For Sidekiq::Queue's class methods.
  module AllQueues
    def all
      queues = super
      forgotten = SidekiqApi.held_back_sizes.keys - queues.map(&:name)
      forgotten.empty? ? queues : (queues + forgotten.map { |name| new(name) }).sort_by(&:name)
    end
  end

  # For Sidekiq::Queue.
  module Queue
    def size = @posse_is_list_alone ? super : super + posse_held_back.size

    def latency = [super, posse_held_back.latency].max

    # Sidekiq's own answer needs no Redis, so it stands if Redis cannot be asked.
    def paused?
      super || HeldBack.paused?(name)
    rescue StandardError
      false
    end

    # Sidekiq finds its place in the queue's list from #size, so that part is read by a copy which counts no more.
    def each(&block)
      return super if @posse_is_list_alone || !block

      dup.tap { |copy| copy.instance_variable_set(:@posse_is_list_alone, true) }.each(&block)
      posse_held_back.each do |payload, list|
        yield Sidekiq::JobRecord.new(payload, name).tap { |job| job.instance_variable_set(:@posse_list, list) }
      end
      nil
    end

    def clear = super.tap { posse_held_back.clear }

    # Sidekiq's other name for #clear.
    define_method(:💣) { clear }

    private def posse_held_back = HeldBack.of(name)
  end

  # For Sidekiq::JobRecord. A job may have moved since it was listed, so it is looked for everywhere.
  module JobRecord
    def delete
      return true if @posse_list && HeldBack.new(queue, []).delete(value, [@posse_list])

      super || HeldBack.of(queue.to_s).delete(value)
    end
  end

  # For the Web UI's page of one queue, which reads the queue's list itself. Held-back jobs are the older ones.
  module Paginator
    def page(key, number = 1, size = 25, options = nil)
      held_back = HeldBack.of(key.delete_prefix(Keys::QUEUE)) if key.start_with?(Keys::QUEUE)
      count = held_back&.size.to_i
      return super if count.zero?

      number = [number.to_i, 1].max
      skipped = (number - 1) * size
      [number, *Paginator.read(key, held_back, count, skipped, size, is_oldest_first: options&.dig(:reverse))]
    end

    # Gives the size of the whole queue, and the payloads of one page.
    def self.read(key, held_back, count, skipped, size, is_oldest_first:)
      queued = Sidekiq.redis { |redis| redis.llen(key) }
      first = is_oldest_first ? queued + count - skipped - size : skipped
      first, last = [first, first + size].map { |position| position.clamp(0, queued + count) }
      newer = first < [last, queued].min ? Sidekiq.redis { |redis| redis.lrange(key, first, last - 1) } : []
      payloads = newer + held_back.slice([first - queued, 0].max, last - [first, queued].max)
      [queued + count, is_oldest_first ? payloads.reverse : payloads]
    end
  end

  # For Sidekiq::Stats.
  module Stats
    def default_queue_latency = [super, HeldBack.of("default").latency].max

    def fetch_stats_slow!
      super.tap { |stats| stats[:enqueued] += SidekiqApi.held_back_sizes.values.sum }
    end
  end

  # For Sidekiq::Stats, from Sidekiq 7 on.
  module Sizes
    def queues = SidekiqApi.add_to(super)
  end

  # For Sidekiq::Stats::Queues, which Sidekiq 6 has in place of that.
  module Lengths
    def lengths = SidekiqApi.add_to(super)
  end

  # For Sidekiq::Stats, from Sidekiq 8.1 on.
  module Summaries
    def queue_summaries
      all = HeldBack.by_queue
      known = super
      forgotten = SidekiqApi.held_back_sizes.keys - known.map(&:name)
      known += forgotten.map { |name| Sidekiq::Stats::QueueSummary.new(name, 0, 0, false) }
      summaries = known.map do |queue|
        held_back = all.fetch(queue.name) { HeldBack.new(queue.name, []) }
        queue.with(size: queue.size + held_back.size, latency: [queue.latency, held_back.latency].max,
                   paused: queue.paused || HeldBack.paused?(queue.name))
      end
      all.empty? ? summaries : summaries.sort_by { |queue| -queue.size }
    end
  end
end
