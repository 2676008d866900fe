# frozen_string_literal: true

require_relative "runs"

# How Posse's figures are held against the peers'.
module Measures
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
    *{ mix: "Rails mix", mix_yjit: "Rails mix with YJIT" }.flat_map do |run, title|
      [["#{title}: jobs/s for each GB", :per_gb, run, :"#{run}_sidekiq", :at_least, 1.5],
       ["#{title}: jobs/s", :rate, run, :"#{run}_sidekiq"], ["#{title}: PSS, MB", :pss, run, :"#{run}_sidekiq"],
       ["#{title}: p99 wait at 75 jobs/s, ms", :p99, run, :"#{run}_sidekiq"]]
    end,
    *MixTrials::LOADS.keys.map do |load|
      ["Jobs/s under `-c auto`, #{load}, against our best fixed count", :rate, :"auto_#{load}", :"auto_#{load}_fixed",
       :at_least, 0.9]
    end,
    ["No-op Ruby jobs/s, against Sidekiq", :rate, :ruby, :ruby_sidekiq, :at_least, 9],
    ["No-op Ruby jobs/s, against GitLab's fetcher", :rate, :ruby, :ruby_gitlab],
    ["No-op Rust jobs/s, against rusty-sidekiq", :rate, :rust, :rust_rusty, :at_least, 15],
    ["Redis CPU per no-op job, µs", :redis_us, :ruby, :ruby_sidekiq, :at_most, 0.1],
    ["Redis CPU per job that sleeps 10 ms, µs", :redis_us, :nap, :nap_sidekiq, :at_most, 0.5],
    ["Redis CPU per 1 MB job, µs", :redis_us, :large, :large_sidekiq, :at_most, 2],
    ["The same in fair order, against our plain order", :redis_us, :large_keys, :large, :at_most, 6],
    ["Redis CPU per 1 MB job that falls due, µs", :redis_us, :large_due, :large_due_sidekiq, :at_most, 2],
    ["A paused class's jobs held back a second, against our no-op rate", :rate, :paused, :ruby, :at_least, 1],
    ["Due jobs enqueued a second, of 1,000,000", :rate, :due, :due_sidekiq, :at_least, 20],
    ["The same through client middleware", :rate, :due_middleware, :due_middleware_sidekiq, :at_least, 3],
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
       :"latency_#{queues}", :"latency_#{queues}_sidekiq", :within, figure == :median ? 0.15 : 1]
    end,
    *[1, 500].map do |queues|
      ["Redis CPU, 16 mostly idle pools on #{QUEUES[queues]}, ms/s", :redis_ms,
       :"idle_#{queues}", :"idle_#{queues}_sidekiq", :at_most, 1]
    end,
    ["PSS of 4 preloaded Rails pools after major collections, MB", :pss, :memory, :memory_sidekiq, :at_most, 0.7],
    ["The same on Ruby 3.1, MB", :pss, :memory_installed, :memory_installed_sidekiq, :at_most, 0.7],
    ["A pool's peak RSS on 1,000,000 jobs, against 100,000, MB", :pool_rss, :rust, :rust_100k, :under, 25],
    ["Slowest dashboard page with 1,000,000 jobs, against 10,000, ms", :page_ms, :pages, :pages_few, :below, 500],
    ["Its tenth longest command, likewise, ms", :slow_ms, :pages, :pages_few, :below, 5],
    ["No-op Ruby jobs/s with 1 ms of Redis latency", :rate, :far, :far_sidekiq],
    *[2, 4].map { |n| ["No-op Ruby jobs/s with #{n} daemons", :rate, :"daemons_#{n}", :"daemons_#{n}_sidekiq"] }
  ].map { |row| Row.new(*row) }.freeze
end
