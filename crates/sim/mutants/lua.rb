# frozen_string_literal: true

require_relative "mutant"

# Finds the faults to put into the Lua, of the kinds that cargo-mutants puts into Rust.
module Lua
  SWAPS = {
    " == " => " ~= ", " ~= " => " == ", " < " => " >= ", " >= " => " < ", " > " => " <= ", " <= " => " > ",
    " and " => " or ", " or " => " and ", " + " => " - ", " - " => " + ", " * " => " / ", " / " => " * ",
    "not " => "", "true" => "false", "false" => "true", "math.min" => "math.max", "math.max" => "math.min"
  }.freeze
  # Strings and comments match too, so that nothing inside them does.
  TOKEN = /'[^']*'|--.*|#{SWAPS.keys.map { |old| Regexp.escape(old).sub(/\A\w/) { |first| "\\b#{first}" } }.join("|")}/
  # A line that is one call, made for its effect.
  CALL = /\A\s*\K[\w.]+(\((?:[^()]|\g<1>)*\))(\.\w+\g<1>)?$/

  class << self
    def mutants(paths)
      paths.flat_map do |path|
        offset = 0
        File.binread(path).lines.flat_map do |line|
          in_line(path, line, offset).tap { offset += line.size }
        end
      end
    end

    private

    def in_line(path, line, offset)
      swaps = line.to_enum(:scan, TOKEN).map { Regexp.last_match }.select { |match| SWAPS.key?(match[0]) }
      changes = swaps.map { |match| [match, SWAPS[match[0]]] } + [[CALL.match(line), ""]].select(&:first)
      changes.map do |match, replacement|
        first, last = match.offset(0)
        changed = (line[...first] + replacement + line[last..]).strip
        description = changed.empty? ? "delete #{line.strip}" : "#{line.strip} => #{changed}"
        Mutant.new(path, (offset + first)...(offset + last), replacement, description)
      end
    end
  end
end
