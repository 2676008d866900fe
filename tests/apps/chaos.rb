# frozen_string_literal: true

require_relative "act"

# The job of the chaos test. It is retried soon, and however often Redis fails it.
class Chaos < Act
  sidekiq_options retry: 1000
  sidekiq_retry_in { 1 }

  private

  def do_fail_once
    return if File.exist?("#{jid}.failed")

    File.write("#{jid}.failed", "")
    raise "once"
  end

  # A failover loses what the old primary took and its replica did not, so only a push that both have is counted.
  def do_breed
    Sidekiq.redis do |redis|
      child = Chaos.perform_async("lock")
      Ledger.note("enqueue", jid: child, parent: jid) if redis.wait(1, 100) == 1
    end
  end
end

# A class that is limited to 5 at once. Each run locks one of five files, so finding them all taken means a sixth.
class Capped < Chaos
  def perform(*)
    # Only one run looks at a time, so the files that it finds taken were all taken at once.
    File.open("slots.lock", "a") { |turn| turn.flock(File::LOCK_EX) && take_slot }
    super
  ensure
    @slots&.each(&:close)
  end

  private

  def take_slot
    @slots = Array.new(5) { |index| File.open("slot-#{index}.lock", File::RDWR | File::CREAT) }
    index = @slots.index { |slot| slot.flock(File::LOCK_EX | File::LOCK_NB) }
    return Ledger.note("excess", pools: [Process.ppid, *@slots.map { |slot| slot.read.to_i }]) unless index

    @slots[index].syswrite("#{Process.ppid}\n")
    Ledger.note("full") if index == 4
  end
end

# A class that is deduplicated.
class Unique < Chaos; end

# A class with a time limit.
class Timed < Chaos; end
