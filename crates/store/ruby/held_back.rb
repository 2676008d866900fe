# frozen_string_literal: true

# The jobs that have left one of Sidekiq's queues for its waitlists, because of a pause, a limit or fair order.
#
# Where Posse holds nothing back, each question costs one plain command and runs no script.
class HeldBack
  # How many jobs are read at a time, and how many lanes are searched in one script.
  PAGE = 100
  SEARCHED_AT_ONCE = 500
  # The bytes of payloads that one script may read to find the oldest job.
  BUDGET = 2 << 20
  # A pool has jobs in hand between a queue and its lanes for no longer than this many seconds.
  LONGEST_SORT = 2
  # How the field of a queue's pause begins in the controls.
  PAUSE = "pause:queue:"

  # Some neighbours in a lane: +count+ jobs, which have +ahead+ others in front of them.
  Stretch = Struct.new(:list, :ahead, :count) # rubocop:disable Lint/StructNewOverride

  class << self
    def of(queue) = by_queue.fetch(queue) { new(queue, []) }

    # One for each queue that has a waitlist. A waitlist's name ends with "@" and its queue's name.
    def by_queue
      fields = Sidekiq.redis { |redis| redis.hkeys(Keys::CONTROLS) }.select { |field| field.start_with?(Keys::READY) }
      waitlists = fields.map { |field| field.delete_prefix(Keys::READY) }
      waitlists.group_by { |name| name.partition("@").last }.to_h { |queue, names| [queue, new(queue, names)] }
    end

    def paused_queues
      fields = Sidekiq.redis { |redis| redis.hkeys(Keys::CONTROLS) }.select { |field| field.start_with?(PAUSE) }
      fields.map { |field| field.delete_prefix(PAUSE) }.select { |queue| paused?(queue) }
    end

    def paused?(queue)
      pause = Sidekiq.redis { |redis| redis.hget(Keys::CONTROLS, "#{PAUSE}#{queue}") }
      pause == "none" || pause.to_f > Time.now.to_f
    end
  end

  attr_reader :waitlists

  def initialize(queue, waitlists)
    @queue = queue
    @waitlists = waitlists
  end

  def size = @waitlists.empty? ? 0 : Script.call(:count_waitlists, { names: @waitlists }).sum

  # How many seconds the oldest job has waited, or 0.
  def latency
    surveys = []
    while surveys.size < @waitlists.size
      asked = @waitlists[surveys.size, PAGE].map { |name| { name: name, paused: {} } }
      surveys.concat(Script.call(:survey_waitlists, { waitlists: asked, longest: 0, budget: BUDGET }))
    end
    since = surveys.filter_map { |survey| Hash[*survey]["since"] }.map(&:to_f).min
    since ? Time.now.to_f - since : 0
  end

  # Yields each job's payload and the key of its list. Each lane's newest job comes first, as in a queue.
  # Positions count from the lane's front, so deleting a job that has been yielded makes it miss no other.
  def each(&block)
    room = PAGE
    batches = stretches.slice_before { |stretch| (room -= stretch.count).negative? && (room = PAGE - stretch.count) }
    batches.each { |batch| read(batch).each(&block) }
  end

  # Up to +count+ of the payloads that #each would yield, from this position on.
  def slice(first, count)
    wanted = stretches.filter_map do |stretch|
      skipped = first.clamp(0, stretch.count)
      taken = count.clamp(0, stretch.count - skipped)
      first -= skipped
      count -= taken
      Stretch.new(stretch.list, stretch.ahead + stretch.count - skipped - taken, taken) if taken.positive?
    end
    read(wanted).map(&:first)
  end

  # Deletes a job from one of these lists, or else from any lane. Says whether it was found.
  def delete(payload, lists = lanes.keys)
    lists.each_slice(SEARCHED_AT_ONCE).any? do |some|
      Script.call(:delete_held_back, { lists: some, payload: 2 }, [payload]) == 1
    end
  end

  # The queue itself must have been emptied first, or pools would fill the lanes again.
  def clear
    await_sort
    held_back = HeldBack.of(@queue)
    held_back.to_enum.each_slice(PAGE) { |page| Removals.note(page.map(&:first)) } if Removals.batches?
    held_back.waitlists.each { |name| nil until Script.call(:clear_waitlist, { name: name }).zero? }
  end

  private

  # The size of each lane, by the key of its list.
  def lanes
    @waitlists.each_with_object({}) do |name, sizes|
      cursor = nil
      until cursor == "0"
        cursor, found = Sidekiq.redis { |redis| redis.call("ZSCAN", Keys::SIZES + name, cursor || 0, "COUNT", 1000) }
        found.each_slice(2) { |key, size| sizes["#{Keys::LANE}#{key}:#{name}"] = size.to_i }
      end
    end
  end

  def stretches
    lanes.flat_map do |list, size|
      size.step(1, -PAGE).map { |last| Stretch.new(list, [last - PAGE, 0].max, [last, PAGE].min) }
    end
  end

  def read(stretches)
    return [] if stretches.empty?

    pages = Sidekiq.redis do |redis|
      redis.pipelined do |pipeline|
        stretches.each { |stretch| pipeline.lrange(stretch.list, -stretch.ahead - stretch.count, -stretch.ahead - 1) }
      end
    end
    stretches.zip(pages).flat_map { |stretch, payloads| payloads.map { |payload| [payload, stretch.list] } }
  end

  def await_sort
    (LONGEST_SORT * 100).times do
      break unless Sidekiq.redis { |redis| redis.get("#{Keys::SORTER}#{Keys::QUEUE}#{@queue}") }

      sleep 0.01
    end
  end
end
