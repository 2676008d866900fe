# frozen_string_literal: true

require_relative "database"

# The part of Trials that runs jobs which do some work.
module MixTrials
  # In every hundred.
  JOBS = { "NoticeJob" => 95, "ReportJob" => 2, "BrokenJob" => 3 }.flat_map { |name, count| [name] * count }.freeze
  WARM_UP = 500
  BACKLOG = 2000
  # How many jobs come at random for the measure of the wait, and how many a second.
  ARRIVALS = 600
  ARRIVAL_RATE = 75.0
  FIXED_COUNTS = [5, 20, 50].freeze
  # For each load, the classes that follow one another, and how many jobs each has.
  LOADS = { waiting: [["Wait", 8000]], computing: [["Compute", 1500]],
            changing: [["Compute", 1000], ["Wait", 5000], ["Blend", 3000], ["Compute", 1000]] }.freeze

  # The realistic mix: its rate on a backlog, the memory of the server's processes, and the wait under a steady load.
  def mix(server, **options)
    @redis.flushall
    @random = Random.new(1)
    figures = {}
    @lab.serving(server, rails: "mix", env: { "DATABASE_URL" => @lab.database.url }, **options) do |pids, _|
      runs(WARM_UP) { push_mix(WARM_UP) }
      figures[:rate] = backlog_rate
      waits = runs(ARRIVALS) { push_at_random }.map(&:first).sort
      figures.merge!(pss: memory(pids)[:pss], p99: waits[ARRIVALS * 99 / 100] * 1000)
    end
    figures.merge(per_gb: figures[:rate] * 1000 / figures[:pss])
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

  def backlog_rate
    began = Lab.now
    BACKLOG / (runs(BACKLOG) { push_mix(BACKLOG) }.map(&:last).max - began)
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
