# frozen_string_literal: true

# Usage: main.rb RUBY [PATTERN]. See script/bench.

require_relative "chart"
require_relative "lab"
require_relative "measures"
require_relative "trials"

ruby, pattern = ARGV
rows = Measures::ROWS.select { |row| row.ours.match?(/#{pattern}/) }
runs = Measures::RUNS.slice(*rows.flat_map { |row| [row.ours, row.theirs] })
samples = Hash.new { |hash, name| hash[name] = [] }

Lab.open(ruby) do |lab|
  Integer(ENV.fetch("ROUNDS", 3)).times do |round|
    runs.each do |name, call|
      options = call.last.is_a?(Hash) ? call.last : {}
      began = Lab.now
      ours = Trials.new(lab).public_send(*call.grep_v(Hash), **options).compact
      { name => ours.except(:peer), :"#{name}_sidekiq" => ours[:peer] }.compact.each do |run, figures|
        samples[run] << figures
        shown = figures.transform_values { |value| Chart.number(value) }
        warn "round #{round + 1}: #{run}, in #{(Lab.now - began).round} s: #{shown}"
      end
    end
  end
  versions = IO.popen([ruby, "-rsidekiq", "-e", "print 'Sidekiq ', Sidekiq::VERSION, ', Ruby ', RUBY_VERSION"], &:read)
  processors = File.read("/proc/cpuinfo").scan(/^model name\s*: (.*)/).flatten
  puts "#{versions}, Redis #{lab.redis.info["redis_version"]}, on #{processors.size} cores of #{processors.first}", ""
end

medians = samples.transform_values do |rounds|
  rounds.first.to_h { |figure, _| [figure, rounds.map { |round| round[figure] }.sort[rounds.size / 2]] }
end
puts "| Measure | Posse | Peer | Ratio | Must reach |", "|---|--:|--:|--:|---|"
missed = rows.reject do |row|
  ours, theirs = row.values(medians)
  cells = [row.title, Chart.number(ours), Chart.number(theirs), "#{Chart.number(ours / theirs)}×", row.requirement]
  row.met?(ours, theirs).tap { |is_met| puts "| #{cells.join(" | ")}#{" MISSED" unless is_met} |" }
end
File.write("#{Lab::ROOT}/target/performance.svg", Chart.svg(medians)) unless pattern
exit missed.empty?
