# frozen_string_literal: true

# What is run, and how Posse's figures are held against the peers'.
module Measures
  # Each run's name, and the call of Trials that makes it. Job counts give each server a few seconds' work.
  RUNS = {
    ruby: [:drain, :posse, "Noop", 200_000],
    ruby_sidekiq: [:drain, :sidekiq, "Noop", 20_000],
    ruby_gitlab: [:drain, :gitlab, "Noop", 10_000],
    ruby_500_one_full: [:drain, :posse, "Noop", 200_000, { queues: 500 }],
    ruby_500_all_full: [:drain, :posse, "Noop", 200_000, { queues: 500, spread: 500 }],
    members: [:drain, :posse, :member, 200_000],
    keys: [:drain, :posse, "Noop", 200_000, { keys: 100_000 }],
    keys_few: [:drain, :posse, "Noop", 200_000, { keys: 1000 }],
    newcomer: %i[newcomer posse],
    newcomer_sidekiq: %i[newcomer sidekiq],
    pages: [:pages, 1_000_000],
    pages_few: [:pages, 10_000],
    rust_100k: [:drain, :posse_rust, "RustNoop", 100_000],
    rust: [:drain, :posse_rust, "RustNoop", 1_000_000],
    rust_rusty: [:drain, :rusty, "RustNoop", 50_000],
    nap: [:drain, :posse, "Nap", 5000],
    nap_sidekiq: [:drain, :sidekiq, "Nap", 5000],
    active: [:drain, :posse, :active_job, 10_000, { rails: true }],
    active_sidekiq: [:drain, :sidekiq, :active_job, 5000, { rails: true }],
    large: [:drain, :posse, :large, 400],
    large_sidekiq: [:drain, :sidekiq, :large, 400],
    memory: [:drain, :posse, :active_job, 10_000, { rails: true, count: 4, flags: ["--preload"] }],
    memory_sidekiq: [:drain, :sidekiq, :active_job, 10_000, { rails: true, count: 4 }],
    far: [:drain, :posse, "Noop", 150_000, { slow: true }],
    far_sidekiq: [:drain, :sidekiq, "Noop", 10_000, { slow: true }],
    **[2, 4].to_h { |count| [:"daemons_#{count}", [:drain, :posse, "Noop", 200_000, { count: count }]] },
    **[2, 4].to_h { |count| [:"daemons_#{count}_sidekiq", [:drain, :sidekiq, "Noop", 20_000, { count: count }]] },
    **%i[latency idle].product([1, 500], %i[posse sidekiq]).to_h do |trial, queues, server|
      [:"#{trial}_#{queues}#{"_sidekiq" if server == :sidekiq}", [trial, server, queues]]
    end
  }.freeze

  # A title, the figure, Posse's run, the peer's run, and what must hold of the two.
  Row = Struct.new(:title, :figure, :ours, :theirs, :bound, :limit) do
    def values(results) = [ours, theirs].map { |run| results.dig(run, figure) }

    def met?(ours, theirs)
      { at_least: ours >= theirs * limit.to_f, at_most: ours <= theirs * limit.to_f,
        below: ours <= limit.to_f, within: ours <= theirs + limit.to_f,
        under: ours <= limit.to_f && ours <= theirs * 1.2 }.fetch(bound, true)
    end

    def requirement
      { at_least: "≥ #{limit}×", at_most: "≤ #{limit}×", within: "≤ +#{limit} ms", below: "≤ #{limit} ms",
        under: "≤ #{limit} MB, flat" }[bound]
    end
  end

  QUEUES = { 1 => "1 queue", 500 => "500 queues" }.freeze

  ROWS = [
    ["No-op Ruby jobs/s, against Sidekiq", :rate, :ruby, :ruby_sidekiq, :at_least, 6],
    ["No-op Ruby jobs/s, against GitLab's fetcher", :rate, :ruby, :ruby_gitlab],
    ["No-op Rust jobs/s, against rusty-sidekiq", :rate, :rust, :rust_rusty, :at_least, 10],
    ["Redis CPU per job, µs", :redis_us, :ruby, :ruby_sidekiq, :at_most, 0.2],
    ["Jobs/s on 500 queues, one full, against our rate on 1", :rate, :ruby_500_one_full, :ruby, :at_least, 0.9],
    ["Jobs/s on 500 queues, all full, against our rate on 1", :rate, :ruby_500_all_full, :ruby, :at_least, 0.9],
    ["A new tenant's wait behind 100,000 jobs, ms", :unsorted, :newcomer, :newcomer_sidekiq, :below, 5000],
    ["The same once they are sorted, ms", :sorted, :newcomer, :newcomer_sidekiq, :below, 100],
    ["No-op Ruby jobs/s in fair order, 100,000 keys", :rate, :keys, :ruby_sidekiq, :at_least, 3],
    ["Redis CPU per job with 100,000 keys, against 1,000, µs", :redis_us, :keys, :keys_few, :at_most, 1.5],
    ["A pool's peak RSS with 100,000 keys, against 1,000, MB", :pool_rss, :keys, :keys_few, :under, 25],
    ["Tenth longest script with 100,000 keys, against 1,000, ms", :slow_ms, :keys, :keys_few, :below, 5],
    ["No-op Ruby jobs/s in a batch, against outside one", :rate, :members, :ruby, :at_least, 0.5],
    ["Jobs/s that sleep 10 ms", :rate, :nap, :nap_sidekiq, :at_least, 1],
    ["Active Job no-ops/s", :rate, :active, :active_sidekiq, :at_least, 1],
    ["Jobs/s with 1 MB of compressed arguments", :rate, :large, :large_sidekiq, :at_least, 1],
    *[1, 500].product(%i[median p99]).map do |queues, figure|
      ["Push to `perform` on #{QUEUES[queues]}, idle, #{figure}, ms", figure,
       :"latency_#{queues}", :"latency_#{queues}_sidekiq", :within, 1]
    end,
    *[1, 500].map do |queues|
      ["Redis CPU, 16 mostly idle pools on #{QUEUES[queues]}, ms/s", :redis_ms,
       :"idle_#{queues}", :"idle_#{queues}_sidekiq", :at_most, 1]
    end,
    ["PSS of 4 preloaded Rails pools, MB", :pss, :memory, :memory_sidekiq, :at_most, 0.7],
    ["A pool's peak RSS on 1,000,000 jobs, against 100,000, MB", :pool_rss, :rust, :rust_100k, :under, 25],
    ["Slowest dashboard page with 1,000,000 jobs, against 10,000, ms", :page_ms, :pages, :pages_few, :below, 500],
    ["Its tenth longest command, likewise, ms", :slow_ms, :pages, :pages_few, :below, 5],
    ["No-op Ruby jobs/s with 1 ms of Redis latency", :rate, :far, :far_sidekiq],
    *[2, 4].map { |n| ["No-op Ruby jobs/s with #{n} daemons", :rate, :"daemons_#{n}", :"daemons_#{n}_sidekiq"] }
  ].map { |row| Row.new(*row) }.freeze
end
