# frozen_string_literal: true

require "json"

# One fault: the bytes in +range+ of the file at +path+ become +replacement+.
Mutant = Struct.new(:path, :range, :replacement, :description) do
  # Replaces text that the file has exactly once.
  def self.of_text(path, old, new)
    source = File.binread(path)
    abort "#{path} does not have #{old.inspect} exactly once" unless source.scan(old).one?

    new(path, source.index(old)...(source.index(old) + old.bytesize), new, "#{old} => #{new}")
  end

  # All that cargo-mutants finds in the engine and in the supervisor's core.
  def self.in_rust
    list = %w[cargo mutants --list --json --package posse-engine --package posse-supervisor-core]
    JSON.parse(IO.popen(list, &:read)).map do |found|
      lines = File.readlines(found["file"], encoding: "utf-8")
      first, last = found["span"].values_at("start", "end").map do |place|
        (lines.take(place["line"] - 1).join + lines[place["line"] - 1].to_s[0, place["column"] - 1]).bytesize
      end
      new(found["file"], first...last, found["replacement"], found["name"].sub(/\A\S+ /, ""))
    end
  end

  def lua? = path.end_with?(".lua")

  def crate = "posse-#{path.split("/")[1]}"

  def source = File.binread(path).tap { |text| text[range] = replacement.b }

  # It has no line number, so that it stays the same when other parts of the file change.
  def name = "#{path.delete_prefix("crates/")}: #{description}"

  def line = File.binread(path, range.begin).count("\n") + 1
end
