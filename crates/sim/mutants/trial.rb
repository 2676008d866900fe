# frozen_string_literal: true

require "json"
require "tempfile"

# Runs the tests on one mutant at a time.
class Trial
  # A test that takes this many times as long as it does without a fault has hung.
  SLOWEST = 4
  MEMORY = 8 << 30
  # Each step is a crate, and a filter for its tests.
  CORES = %w[posse-engine posse-supervisor-core].freeze
  UNIT_TESTS = CORES.to_h { |crate| [crate, [crate, ""]] }.freeze
  LUA_TESTS = %w[posse-sim scripts::the_luas].freeze
  SIMULATOR = [%w[posse-sim seeds::the_guarantees], %w[posse-sim fairness::]].freeze
  # A core's own tests are quick, and it compiles far sooner without optimisation.
  OPTIONS = CORES.to_h { |crate| [crate, %W[--config profile.dev.package.#{crate}.opt-level=0]] }.freeze

  # With +is_simulator_alone+ the unit tests are left out.
  def initialize(is_simulator_alone:)
    @is_simulator_alone = is_simulator_alone
    @programs = {}
    @limits = [*UNIT_TESTS.values, LUA_TESTS, *SIMULATOR].to_h do |step|
      program(step.first) or abort "the code does not build as it is"
      began = Time.now
      abort "#{step.join(" ")} fails with no fault" unless passes?(step, {}, 3600)
      [step, (SLOWEST * (Time.now - began)) + 3]
    end
  end

  # Gives :caught, :survived, or :unviable if the mutant does not compile.
  def run(mutant) = mutant.lua? ? run_lua(mutant) : run_rust(mutant)

  private

  # The simulator swaps the file in as it loads each script, so nothing is compiled again.
  def run_lua(mutant)
    Tempfile.create("mutant") do |file|
      File.binwrite(file.path, mutant.source)
      verdict(LUA_TESTS, "POSSE_SIM_SWAP" => "#{File.expand_path(mutant.path)}:#{file.path}")
    end
  end

  def run_rust(mutant)
    original = File.binread(mutant.path)
    rewrite(mutant.path, mutant.source)
    verdict(UNIT_TESTS.fetch(mutant.crate), {})
  ensure
    rewrite(mutant.path, original)
  end

  def rewrite(path, source)
    File.binwrite(path, source)
    @programs.clear
  end

  def verdict(unit_tests, env)
    (@is_simulator_alone ? SIMULATOR : [unit_tests, *SIMULATOR]).each do |step|
      return :unviable unless program(step.first)
      return :caught unless passes?(step, env, @limits[step])
    end
    :survived
  end

  # Gives the crate's test program, or nil if the code does not compile.
  def program(crate)
    @programs[crate] ||= begin
      command = %W[cargo test --locked --no-run --lib -p #{crate} --message-format json] + OPTIONS.fetch(crate, [])
      messages = IO.popen(command, err: File::NULL, &:readlines).map { |line| JSON.parse(line) }
      messages.filter_map { |message| message["executable"] }.last if messages.last["success"]
    end
  end

  def passes?((crate, filter), env, seconds)
    system(env.merge("RUST_BACKTRACE" => "0"), "timeout", "--signal=KILL", seconds.to_s, program(crate), filter,
           %i[out err] => File::NULL, rlimit_as: MEMORY)
  end
end
