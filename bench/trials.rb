# frozen_string_literal: true

require "time"
require "zlib"
require_relative "page_trials"

# The things that are measured. Each method makes one run, and returns its figures.
class Trials
  include PageTrials

  STAGE = <<~LUA
    for n = tonumber(ARGV[2]), tonumber(ARGV[3]) do
      local queue = 'q' .. n % ARGV[4]
      local user = ARGV[5] ~= '0' and string.format('"meta.user":"user-%d",', n % ARGV[5]) or ''
      redis.call('LPUSH', 'staged:' .. queue, string.format('{"jid":"%024x","queue":"%s",', n, queue) .. user .. ARGV[1])
    end
  LUA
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
      # A stop would hand back the jobs that have been fetched and not started.
      @lab.await("the last jobs") { IO.popen(["grep", "-ch", '":"done"', *paths], &:readlines).sum(&:to_i) >= jobs }
      figures.merge!(memory(pids))
    end
    figures.merge(rate: jobs / span(logs, jobs))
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

  def payload(kind)
    job = { retry: true, args: [], created_at: Time.now.to_f, enqueued_at: Time.now.to_f }
    job.merge(kind.is_a?(String) ? { class: kind } : send(kind))
  end

  def member = { class: "Noop", bid: "bench" }

  # Makes the staged jobs a batch.
  def enrol(jobs)
    @redis.hset("posse:2:batch:bench", "lifetime", 600_000, "linger", 600_000, "total", jobs, "fresh", jobs)
    (1..jobs).each_slice(1000) do |some|
      @redis.hset("posse:2:members:bench", some.to_h do |n|
                                             [format("%024x", n), "fresh"]
                                           end)
    end
  end

  def active_job
    envelope = { job_class: "NoopJob", job_id: "1", queue_name: "q0", arguments: [], executions: 0, locale: "en",
                 exception_executions: {}, timezone: "UTC", enqueued_at: Time.now.utc.iso8601 }
    { class: "ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper", wrapped: "NoopJob", args: [envelope] }
  end

  # A megabyte of hexadecimal ids, which compresses to about half.
  def large
    json = JSON.generate([Random.new(1).bytes(490_000).unpack1("H*").scan(/.{40}/).join(" ")])
    { class: "Noop", args: [[Zlib::Deflate.deflate(json, 5)].pack("m0")], compressed: true,
      original_job_size_bytes: json.bytesize }
  end

  def stage(job, count, spread, keys)
    @redis.flushall
    rest = JSON.generate(job).delete_prefix("{")
    1.step(count, 50_000) do |first|
      @redis.eval(STAGE, argv: [rest, first, [first + 49_999, count].min, spread, keys])
    end
  end

  def push(name, queues, pause)
    queue = "q#{rand(queues)}"
    job = payload(name).merge(jid: Random.bytes(12).unpack1("H*"), queue: queue, args: yield)
    @redis.lpush("queue:#{queue}", JSON.generate(job))
    sleep pause * (0.5 + rand)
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
