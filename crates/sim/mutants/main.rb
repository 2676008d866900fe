# frozen_string_literal: true

# See script/mutants, which runs this in a copy of the tree.

require_relative "lua"
require_relative "trial"

LUA = "crates/store/lua"
CORE = "crates/supervisor-core/src"
LEAST_CAUGHT = 0.9
KNOWN = [
  ["#{LUA}/lib/holding.lua", "remove_from(pool, key, used, fields)", "remove_from(pool, key, #payloads, fields)"],
  ["#{LUA}/lib/moves.lua", "if not is_added then", "if false then"],
  ["#{LUA}/lib/locks.lua", "if owner and owner ~= lock.jid then", "if false then"],
  ["#{LUA}/lib/due.lua", "'-inf', now,", "'-inf', '+inf',"],
  ["crates/engine/src/working/fetch.rs", "deadline < cx.time", "deadline > cx.time"],
  ["#{CORE}/reload/steps.rs", "(State::Quiet, _) => return Err(", "(State::Quiet, _) if false => return Err("],
  ["#{CORE}/cluster.rs", "!child.is_booting()", "child.state() == crate::child::State::Serving"]
].freeze

def all_mutants = Lua.mutants(Dir["#{LUA}/{lib,scripts}/*.lua"]) + Mutant.in_rust

# Gives the mutants to try, in order, and how many of them must be viable.
def choose(first = "150", *rest)
  return [KNOWN.map { |fault| Mutant.of_text(*fault) }, KNOWN.size] if first == "known"
  return [all_mutants.shuffle(random: Random.new(Integer(rest.first || 1))), Integer(first)] if first.match?(/\A\d+\z/)

  named = all_mutants.select { |mutant| [first, *rest].any? { |part| mutant.name.include?(part) } }
  named.empty? ? abort("no mutant has such a name") : [named, named.size]
end

$stdout.sync = true
mutants, wanted = choose(*ARGV)
trial = Trial.new(is_simulator_alone: ARGV.first == "known")
caught = 0
survivors = []
mutants.each do |mutant|
  break if caught + survivors.size == wanted

  began = Time.now
  verdict = trial.run(mutant)
  puts "#{verdict.to_s.ljust(8)} #{(Time.now - began).round.to_s.rjust(3)} s  line #{mutant.line} of #{mutant.name}"
  caught += 1 if verdict == :caught
  survivors << mutant if verdict == :survived
end

tried = caught + survivors.size
puts "", "Caught #{caught} of #{tried}, drawn from #{mutants.size}."
puts "", "These survived:", survivors.map(&:name) if survivors.any?
exit caught >= LEAST_CAUGHT * tried
