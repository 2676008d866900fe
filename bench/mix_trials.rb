# frozen_string_literal: true

require_relative "database"

# The part of Trials that runs jobs which do some work.
module MixTrials
  # In every hundred.
  JOBS = { "NoticeJob" => 95, "ReportJob" => 2, "BrokenJob" => 3 }.flat_map { |name, count| [name] * count }.freeze
  # A machine's speed drifts, so servers take this many short turns at a backlog, each of this many jobs.
  TURNS = 6
  BACKLOG = 500
  # The same for the measure of the wait, for which jobs come at random, and how many come a second.
  ARRIVAL_TURNS = 4
  ARRIVALS = 200
  ARRIVAL_RATE = 75.0
  FIXED_COUNTS = [5, 20, 50].freeze
  # For each load, the classes that follow one another, and how many jobs each has.
  LOADS = { waiting: [["Wait", 8000]], computing: [["Compute", 1500]],
            changing: [["Compute", 1000], ["Wait", 5000], ["Blend", 3000], ["Compute", 1000]] }.freeze

  # The realistic mix: the rate on a backlog, the memory of a server's processes, and the wait under a steady load.
  # Each of +servers+ is a server and its options. All are up at once, and the second's figures are under +:peer+.
  def mix(servers)
    @redis.flushall
    ours, peer = side_by_side(servers) { |pids| mix_figures(pids) }
    ours.merge(peer: peer)
  end

  # Posse's rate on one of LOADS, with the best of these thread counts.
  def tuning(load, counts)
    jobs = LOADS.fetch(load).flat_map { |name, count| [name] * count }
    rates = counts.map do |threads|
      @redis.flushall
      logs = @lab.serving(:posse, threads: threads) do |_, paths|
        @redis.lpush("queue:q0", jobs.map { |name| JSON.generate(payload(name).merge(jid: jid, queue: "q0")) })
        await_done(paths, jobs.size)
      end
      jobs.size / span(logs, jobs.size)
    end
    { rate: rates.max }
  end

  private

  # Each server has a Redis database of its own. The block gets the pids of each.
  def side_by_side(servers, started = [], &block)
    return yield started if servers.empty?

    (server, options), *rest = servers
    @redis.select(started.size)
    env = { "DATABASE_URL" => @lab.database.url }
    @lab.serving(server, rails: "mix", env: env, **options) do |pids|
      return side_by_side(rest, started + [pids], &block)
    end
  ensure
    @redis.select(0)
  end

  def mix_figures(pids)
    in_turns(pids.size, 1) { backlog_seconds }
    seconds = in_turns(pids.size, TURNS) { backlog_seconds }
    waits = in_turns(pids.size, ARRIVAL_TURNS) { runs(ARRIVALS) { push_at_random }.map(&:first) }
    pids.zip(seconds, waits.map(&:flatten)).map do |own, times, waited|
      rate = TURNS * BACKLOG / times.sum
      pss = memory(own)[:pss]
      { rate: rate, pss: pss, per_gb: rate * 1000 / pss, p99: waited.sort[waited.size * 99 / 100] * 1000 }
    end
  end

  # What the block gives for each server in each turn. In a turn all get the same jobs, and the order alternates.
  def in_turns(servers, turns)
    results = Array.new(servers) { [] }
    turns.times do |turn|
      results.each_index.sort_by { |index| turn.even? ? index : -index }.each do |index|
        @redis.select(index)
        @random = Random.new(turn)
        results[index] << yield
      end
    end
    results
  end

  def backlog_seconds
    began = Lab.now
    runs(BACKLOG) { push_mix(BACKLOG) }.map(&:last).max - began
  end

  # The wait and the end of each job that the block pushes.
  def runs(count)
    File.write(path = "#{@lab.directory}/runs", "")
    yield
    @lab.await("#{count} jobs of the mix") { File.foreach(path).count >= count }
    File.foreach(path).map { |line| line.split.map(&:to_f) }
  end

  def push_at_random
    at = Lab.now
    mixed_classes(ARRIVALS).each do |name|
      at -= Math.log(1 - @random.rand) / ARRIVAL_RATE
      sleep [at - Lab.now, 0].max
      @redis.lpush("queue:q0", mixed(name))
    end
  end

  def push_mix(count) = @redis.lpush("queue:q0", mixed_classes(count).map { |name| mixed(name) })

  def mixed_classes(count) = Array.new(count / JOBS.size) { JOBS.shuffle(random: @random) }.flatten

  # It has had retries already, so that the next comes only after the run.
  def mixed(name)
    job = active_job(name, [@random.rand(1..Database::CUSTOMERS), Lab.now])
    job.merge!(retry_count: 10, failed_at: Time.now.to_f) if name == "BrokenJob"
    JSON.generate(payload(name).merge(job, jid: jid, queue: "q0"))
  end
end
