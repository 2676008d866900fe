# frozen_string_literal: true

require_relative "mix_trials"

# What is run.
module Measures
  # Ruby 3.1 would otherwise fill 256 MB for machine code in each process.
  YJIT = "--yjit --yjit-exec-mem-size=16"
  # Of 5, 10 and 20 threads, these give both servers about the most jobs for their memory with both cores in use.
  MIX = { count: 2, threads: 5 }.freeze
  YJIT_MIX = { count: 2, threads: 10, installed: YJIT }.freeze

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
    active: [:drain, :posse, :active_job, 10_000, { rails: "rails" }],
    active_sidekiq: [:drain, :sidekiq, :active_job, 5000, { rails: "rails" }],
    large: [:drain, :posse, :large, 400],
    large_sidekiq: [:drain, :sidekiq, :large, 400],
    large_keys: [:drain, :posse, :large, 400, { keys: 10 }],
    large_due: [:due_large, :posse, 400],
    large_due_sidekiq: [:due_large, :sidekiq, 400],
    paused: [:paused_flood, 500_000],
    memory: [:footprint, :posse, { flags: ["--preload"] }],
    memory_sidekiq: %i[footprint sidekiq],
    due: [:due, :posse, 1_000_000],
    due_sidekiq: [:due, :sidekiq, 20_000],
    due_middleware: [:due, :posse, 100_000, { middleware: true }],
    due_middleware_sidekiq: [:due, :sidekiq, 20_000, { middleware: true }],
    mix: [:mix, [[:posse, MIX.merge(flags: [])], [:sidekiq, MIX]]],
    mix_yjit: [:mix, [[:posse, YJIT_MIX.merge(flags: [])], [:sidekiq, YJIT_MIX]]],
    memory_installed: [:footprint, :posse, { flags: ["--preload"], installed: "" }],
    memory_installed_sidekiq: [:footprint, :sidekiq, { installed: "" }],
    **MixTrials::LOADS.keys.to_h { |load| [:"auto_#{load}", [:tuning, load, ["auto"]]] },
    **MixTrials::LOADS.keys.to_h { |load| [:"auto_#{load}_fixed", [:tuning, load, MixTrials::FIXED_COUNTS]] },
    far: [:drain, :posse, "Noop", 150_000, { slow: true }],
    far_sidekiq: [:drain, :sidekiq, "Noop", 10_000, { slow: true }],
    **[2, 4].to_h { |count| [:"daemons_#{count}", [:drain, :posse, "Noop", 200_000, { count: count }]] },
    **[2, 4].to_h { |count| [:"daemons_#{count}_sidekiq", [:drain, :sidekiq, "Noop", 20_000, { count: count }]] },
    **%i[latency idle].product([1, 500], %i[posse sidekiq]).to_h do |trial, queues, server|
      [:"#{trial}_#{queues}#{"_sidekiq" if server == :sidekiq}", [trial, server, queues]]
    end
  }.freeze
end
