# frozen_string_literal: true

require "time"
require_relative "backlog_trials"
require_relative "mix_trials"
require_relative "page_trials"
require_relative "payloads"

# The things that are measured. Each method makes one run, and returns its figures.
class Trials
  include BacklogTrials
  include MixTrials
  include PageTrials
  include Payloads

  RELEASE = "for n = 0, ARGV[1] - 1 do redis.call('RENAME', 'staged:q' .. n, 'queue:q' .. n) end"

  FAIR = "posse['queues'] = { 'q0' => { 'fair_by' => 'meta.user' } }"

  def initialize(lab)
    @lab = lab
    @redis = lab.redis
  end

  # Lets servers that are already up loose on a full queue, or on +spread+ of them. The log says how long they took.
  # With +keys+, the jobs have that many, and are taken in fair order.
  def drain(server, kind, jobs, spread: 1, keys: 0, **options)
    stage(payload(kind), jobs, spread, keys)
    enrol(jobs) if kind == :member
    figures = {}
    env = kind == :large ? { "BENCH_INFLATE" => "1" } : {}
    logs = @lab.serving(server, env: env, settings: (FAIR if keys.positive?), **options) do |pids, paths|
      @redis.call("SLOWLOG", "RESET")
      cpu = @lab.redis_cpu
      @redis.eval(RELEASE, argv: [spread])
      @lab.await("the queues to drain") { drained?(spread) }
      figures[:redis_us] = (@lab.redis_cpu - cpu) * 1e6 / jobs
      figures[:slow_ms] = slowest
      await_done(paths, jobs)
      figures.merge!(memory(pids))
    end
    figures.merge(rate: jobs / span(logs, jobs))
  end

  # The memory of 4 Rails pools or processes that have worked, and then each had major garbage collections.
  def footprint(server, **options)
    stage(payload(:active_job), 10_000, 1, 0)
    FileUtils.rm_f(Dir["#{@lab.directory}/{collected-*,measured}"])
    figures = {}
    @lab.serving(server, rails: "rails", count: 4, **options) do |pids, paths|
      @redis.eval(RELEASE, argv: [1])
      await_done(paths, 10_000)
      80.times { push("Collect", 1, 0) { [] } }
      @lab.await("the collections") { Dir["#{@lab.directory}/collected-*"].size == 4 }
      figures = memory(pids)
      FileUtils.touch("#{@lab.directory}/measured")
    end
    figures
  end

  # From just before a push to the start of `perform`, in milliseconds, with the server otherwise idle.
  def latency(server, queues, samples: 500)
    @redis.flushall
    File.write(path = "#{@lab.directory}/latencies", "")
    @lab.serving(server, queues: queues) do
      (samples + 20).times { push("Stopwatch", queues, 0.006) { [Lab.now] } }
      @lab.await("the last job") { File.readlines(path).size == samples + 20 }
    end
    times = File.readlines(path).drop(20).map { |line| line.to_f * 1000 }.sort
    { median: times[samples / 2], p99: times[samples * 99 / 100] }
  end

  # How many milliseconds a job waits behind another tenant's 100,000, when it comes with them and when it comes later.
  def newcomer(server)
    stage(payload("Nap"), 100_000, 1, 1)
    File.write(path = "#{@lab.directory}/latencies", "")
    @lab.serving(server, settings: FAIR) do
      @redis.eval(RELEASE, argv: [1])
      [1, 2].each do |count|
        push("Stopwatch", 1, 0) { [Lab.now] }
        next if server == :sidekiq && count == 1 # Its backlog would be gone before the second.

        @lab.await("the newcomer") { File.readlines(path).size == count }
      end
    end
    %i[unsorted sorted].zip(File.readlines(path).map { |line| line.to_f * 1000 }).to_h
  end

  # Redis's CPU in milliseconds a second, while 16 pools or processes share 5 jobs a second.
  def idle(server, queues, seconds: 10)
    @redis.flushall
    figures = {}
    logs = @lab.serving(server, count: 16, queues: queues, flags: []) do
      sleep 2
      cpu = @lab.redis_cpu
      began = Lab.now
      (seconds * 5).times { push("Noop", queues, 0.2) { [] } }
      figures[:redis_ms] = (@lab.redis_cpu - cpu) * 1000 / (Lab.now - began)
    end
    figures.tap { span(logs, seconds * 5) }
  end

  private

  # A stop would hand back the jobs that have been fetched and not started.
  def await_done(logs, jobs)
    @lab.await("the queue to drain") { drained?(1) }
    @lab.await("the last jobs") { IO.popen(["grep", "-ch", '":"done"', *logs], &:readlines).sum(&:to_i) >= jobs }
  end

  def drained?(spread)
    @redis.exists("posse:2:sizes:any:*@q0", *Array.new(spread) { |index| "queue:q#{index}" }).zero?
  end

  # The tenth longest that a script has held Redis, in milliseconds, if that is over 1. The very longest are those
  # during which Redis lost its core.
  def slowest = (@redis.call("SLOWLOG", "GET", -1).map { |entry| entry[2] }.max(10)[9] || 1000) / 1000.0

  def memory(pids)
    all = pids.flat_map { |pid| [pid, *@lab.descendants(pid)] }
    pools = all.select { |pid| File.read("/proc/#{pid}/comm") == "posse-pool\n" }
    { pss: all.sum { |pid| @lab.megabytes(pid, "smaps_rollup", "Pss") },
      pool_rss: pools.map { |pid| @lab.megabytes(pid, "status", "VmHWM") }.max }
  end

  # The seconds from the first job's start to the last one's end. It fails unless every job ran, once.
  def span(logs, jobs)
    starts, ends, undone = %w[start done interrupted].map do |word|
      logs.map { |log| File.foreach(log).grep(/"(job_status|msg)":"#{word}"/) }
    end
    # A job that is handed back as it starts has a line that says so, and starts again.
    counts = count(starts).zip([undone.flatten.size, 0]).map { |lines, less| lines - less } + count(ends)
    abort "expected #{jobs} jobs, and the log has #{counts}" unless counts.all?(jobs)

    ends.filter_map(&:last).map { |line| time(line) }.max - starts.filter_map(&:first).map { |line| time(line) }.min
  end

  # The number of lines, and of jobs.
  def count(logs) = logs.flatten.then { |lines| [lines.size, lines.uniq { |line| line[/"jid":"(\h+)"/, 1] }.size] }

  def time(line)
    stamp = JSON.parse(line).values_at("time", "ts").compact.first
    stamp.is_a?(String) ? Time.iso8601(stamp).to_f : stamp
  end
end
