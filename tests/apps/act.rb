# frozen_string_literal: true

require "digest"
require "sidekiq"
require_relative "ledger"

# An error that cannot say what is wrong.
class Speechless < StandardError
  def message = raise("no words")
end

# The job of most tests. Each argument is a step, such as "sleep 0.1"; numbers and unknown words do nothing.
class Act
  include Sidekiq::Worker

  def perform(*steps)
    Ledger.note("start", jid: jid)
    steps.grep(String).each do |step|
      verb, rest = step.split(" ", 2)
      send("do_#{verb}", *rest) if respond_to?("do_#{verb}", true)
    end
    Ledger.note("finish", jid: jid)
  ensure
    @lock&.close
  end

  private

  def do_sleep(seconds) = sleep(seconds.to_f)

  def do_await(file) = (sleep 0.01 until File.exist?(file))

  def do_await_own = do_await("go-#{Process.pid}")

  def do_digest(text) = Ledger.note("digest", bytes: text.bytesize, sha256: Digest::SHA256.hexdigest(text))

  def do_env(name) = Ledger.note("env", name: name, value: ENV.fetch(name, nil))

  def do_enqueue(steps = "") = Ledger.note("enqueue", jid: Act.perform_async(*steps.split(";")), parent: jid)

  def do_raise(message = "boom") = raise(message)

  def do_raise_until(file) = File.exist?(file) || Ledger.note("raising").then { raise("not yet") }

  def do_raise_binary = raise("\xFF\x00ok".b)

  def do_raise_long = raise("é" * 5_000_000)

  def do_raise_speechless = raise(Speechless)

  def do_exit = exit

  def do_exec = exec("sleep", "600")

  # Takes a step in the job's first run only.
  def do_once(step)
    return if File.exist?("#{jid}.once")

    File.write("#{jid}.once", "")
    verb, rest = step.split(" ", 2)
    send("do_#{verb}", *rest)
  end

  def do_rescue_errors
    sleep
  rescue StandardError
    retry
  end

  def do_note_thread = Ledger.note("thread", used: Thread.current[:used]).then { Thread.current[:used] = true }

  def do_kill_thread = Thread.exit

  def do_print(text) = $stdout.write(text)

  def do_print_long(bytes) = $stdout.puts("x" * bytes.to_i)

  def do_log(text) = logger.info(text)

  # Ruby's other threads run on while it writes a crash report, so a job that is to crash must never return.
  def do_kill(signal = "KILL") = Process.kill(signal, Process.pid).then { signal == "SEGV" ? sleep : sleep(0.2) }

  def do_kill_pool = Process.kill("KILL", Process.ppid).then { sleep }

  def do_spawn = Ledger.note("spawn", child: spawn("sleep", "600", pgroup: true))

  def do_daemonize = Ledger.note("spawn", child: spawn("setsid", "sleep", "600"))

  def do_leak(mebibytes) = (Thread.main[:leaked] ||= []) << ("x" * (mebibytes.to_i << 20))

  def do_read_silent_socket = UNIXSocket.pair.then { |ours, _theirs| ours.read }

  def do_stubborn
    sleep
  rescue Exception
    retry
  end

  # Fiddle keeps Ruby's lock during the call, as a careless C extension would.
  def do_hog(seconds)
    require "fiddle"
    Fiddle::Function.new(Fiddle::Handle::DEFAULT["sleep"], [Fiddle::TYPE_INT], Fiddle::TYPE_INT, need_gvl: true)
                    .call(seconds.to_i)
  end

  def do_ensure
    sleep
  ensure
    Ledger.note("ensure", jid: jid)
  end

  # The kernel releases the lock when its holder dies, so finding it taken means two runs at once.
  def do_lock
    @lock = File.open("#{jid}.lock", "a+")
    @lock.syswrite("#{Process.ppid}\n")
    return if @lock.flock(File::LOCK_EX | File::LOCK_NB)

    Ledger.note("overlap", jid: jid, pools: File.readlines(@lock.path).map(&:to_i))
  end
end

# Shows its second argument in the log, as a GitLab worker may.
class Chatty < Act
  def self.loggable_arguments = [1]
end

# Does nothing, as fast as it can.
class Noop
  include Sidekiq::Worker

  def perform(*); end
end

# Any class whose name ends in Worker acts too, so that tests can use real catalogues.
def Object.const_missing(name) = name.end_with?("Worker") ? const_set(name, Class.new(Act)) : super

load "initializer.rb" if File.exist?("initializer.rb")
