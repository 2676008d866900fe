# frozen_string_literal: true

require "zlib"

# The part of Trials that makes jobs, and puts them in Redis.
module Payloads
  STAGE = <<~LUA
    for n = tonumber(ARGV[2]), tonumber(ARGV[3]) do
      local queue = 'q' .. n % ARGV[4]
      local user = ARGV[5] ~= '0' and string.format('"meta.user":"user-%d",', n % ARGV[5]) or ''
      redis.call('LPUSH', 'staged:' .. queue, string.format('{"jid":"%024x","queue":"%s",', n, queue) .. user .. ARGV[1])
    end
  LUA
  SCHEDULE = <<~LUA
    for n = tonumber(ARGV[2]), tonumber(ARGV[3]) do
      redis.call('ZADD', 'staged', 1e9 + n / 1000, string.format('{"jid":"%024x","queue":"unworked",', n) .. ARGV[1])
    end
  LUA

  private

  def jid = Random.bytes(12).unpack1("H*")

  def payload(kind)
    job = { retry: true, args: [], created_at: Time.now.to_f, enqueued_at: Time.now.to_f }
    job.merge(kind.is_a?(String) ? { class: kind } : send(kind))
  end

  def member = { class: "Noop", bid: "bench" }

  # Makes the staged jobs a batch.
  def enrol(jobs)
    @redis.hset("posse:2:batch:bench", "lifetime", 600_000, "linger", 600_000, "total", jobs, "fresh", jobs)
    (1..jobs).each_slice(1000) do |some|
      @redis.hset("posse:2:members:bench", *some.flat_map { |n| [format("%024x", n), "fresh"] })
    end
  end

  def active_job(name = "NoopJob", arguments = [])
    envelope = { job_class: name, job_id: "1", queue_name: "q0", arguments: arguments, executions: 0, locale: "en",
                 exception_executions: {}, timezone: "UTC", enqueued_at: Time.now.utc.iso8601 }
    { class: "ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper", wrapped: name, args: [envelope] }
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
    job = payload(name).merge(jid: jid, queue: queue, args: yield)
    @redis.lpush("queue:#{queue}", JSON.generate(job))
    sleep pause * (0.5 + rand)
  end

  def stage_due(kind, count)
    @redis.flushall
    rest = JSON.generate(payload(kind).except(:enqueued_at)).delete_prefix("{")
    1.step(count, 50_000) { |first| @redis.eval(SCHEDULE, argv: [rest, first, [first + 49_999, count].min]) }
  end
end
