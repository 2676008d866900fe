# frozen_string_literal: true

# Usage, in Redmine's root: main.rb POSSE RUBY. See script/redmine.
require "fileutils"
require "json"
require "sidekiq/api"
require "socket"

# An SMTP server on loopback, which can keep its clients waiting.
class Sink
  Mail = Struct.new(:subject, :to, :runner)

  attr_reader :mails

  def initialize
    @server = TCPServer.new("127.0.0.1", 0)
    @mails = []
    @gate = Queue.new.close
    Thread.new { (0..).each { |number| Thread.new(@server.accept) { |client| converse(client, number) } } }
  end

  def port = @server.addr[1]
  def hold = @gate = Queue.new
  def held = @gate.num_waiting
  def release = @gate.close

  # Later conversations pass, while those that are held stay so until the block has returned.
  def overtaking
    gate = @gate
    @gate = Queue.new.close
    yield
  ensure
    gate.close
  end

  private

  # Half are held before their mail, which a crash could lose. The rest are held after it, so a crash repeats it.
  def converse(client, number)
    client.write("220 sink\r\n")
    runner = client.readline[/runner-(\d+)/, 1].to_i
    client.write("250 sink\r\n")
    client.each_line do |line|
      receive(client, runner, number) if line.start_with?("DATA")
      client.write(line.start_with?("QUIT") ? "221 bye\r\n" : "250 ok\r\n")
    end
  rescue EOFError, SystemCallError
    nil # The runner was killed.
  ensure
    client.close
  end

  def receive(client, runner, number)
    @gate.pop if number.even?
    client.write("354 go on\r\n")
    text = client.readline("\r\n.\r\n")
    @mails << Mail.new(text[/^Subject: .* (\S+)\r$/, 1], text[/^To: (\S+)/, 1], runner)
    @gate.pop if number.odd?
  end
end

# A process of ours, which writes to log/NAME.log.
class Child
  attr_reader :name

  def initialize(name, *command, **options)
    @name = name
    @waiter = Process.detach(spawn(*command, %i[out err] => "log/#{name}.log", pgroup: true, **options))
  end

  def alive? = @waiter.alive?
  def lines = File.read("log/#{name}.log").scan(/.*\n/)

  def signal(signal)
    Process.kill(signal, @waiter.pid) if alive?
  rescue Errno::ESRCH
    nil
  end

  def stop
    signal("TERM")
    signal("KILL") unless @waiter.join(60)
    @waiter.value
  end
end

# Has Redmine send mail under Posse, with a reload and a crash in the midst of it.
class Trial
  MEMBERS = %w[ann@example.test bob@example.test].freeze
  THREADS = 4 # As in sidekiq.yml.
  ISSUES = 5 # In each batch. That is more mail than there are threads, so some is queued behind what is in flight.
  PATIENCE = Integer(ENV.fetch("POSSE_TEST_PATIENCE"))

  def initialize
    @sink = Sink.new
    @children = []
    @expected = []
  end

  def run(posse, ruby)
    start(posse, ruby)
    reload
    crash
    check(@posse.stop.success?, "Posse did not stop cleanly")
    judge
    summarize
  ensure
    @sink.release
    @children.reverse_each(&:stop)
  end

  private

  def start(posse, ruby)
    socket = File.expand_path("redis.sock")
    ENV.update("SINK_PORT" => @sink.port.to_s, "REDIS_URL" => "unix://#{socket}")
    launch("redis", "redis-server", "--port", "0", "--unixsocket", socket, "--save", "")
    await("Redis") { File.socket?(socket) }
    reader, @subjects = IO.pipe
    issues = launch("issues", ruby, "#{__dir__}/issues.rb", *MEMBERS, in: reader)
    await("Redmine's database") { issues.lines.include?("ready for issues\n") }
    @posse = launch("posse", posse, "run", "-r", ".", "-e", "production", "--ruby", ruby)
    await("a runner") { runner }
  end

  def reload
    old = runner
    hold("reload")
    @posse.signal("HUP")
    await("the restart") { saying("the restart is complete").any? }
    @sink.overtaking do
      create("reloaded")
      await("the mail after the reload") { missing.none? { |subject, _| subject.start_with?("reloaded-") } }
    end
    await("the old pool to finish its mail and stop") { missing.empty? && saying("has stopped").any? }
    check(runner != old && senders("reloaded") == [runner], "mail after the reload did not come from a new runner")
    check(duplicates.zero?, "the reload repeated mail")
  end

  def crash
    hold("crash")
    Process.kill("KILL", @killed = runner)
    await("the runner's end") { saying("the runner ended").any? }
    @sink.release
    create("recovered")
    await("all the mail") { missing.empty? }
  end

  def judge
    stats = Sidekiq::Stats.new
    left = { retry: stats.retry_size, dead: stats.dead_size, schedule: stats.scheduled_size, queues: stats.enqueued }
    check(left.values.sum.zero?, "jobs are left: #{left}")
    interrupted, others = log.reject { |line| %w[DEBUG INFO].include?(line["severity"]) }
                             .partition { |line| line["interrupted_by"]&.include?("SIGKILL") }
    others.reject! { |line| line.values_at("pid", "message") == [@killed, "the runner ended with SIGKILL"] }
    check(others.empty?, "Posse logged what the kill does not explain: #{others.map { |line| line["message"] }}")
    check(interrupted.size == THREADS, "the kill interrupted #{interrupted.size} jobs, and not #{THREADS}")
  end

  def summarize
    puts "Redmine sent all #{@expected.size} mails, with #{THREADS} in flight at both the reload and the crash."
    puts "Mails by runner: #{@sink.mails.map(&:runner).tally.map { |pid, count| "#{count} from #{pid}" }.join(", ")}."
    puts "Duplicates: #{duplicates}. Retry and dead are empty, and Posse warned only of the kill."
  end

  def create(batch)
    subjects = (1..ISSUES).map { |number| "#{batch}-#{number}" }
    @expected.concat(subjects.product(MEMBERS))
    @subjects.puts(subjects)
  end

  def hold(batch)
    @sink.hold
    create(batch)
    await("#{THREADS} deliveries in flight before the #{batch}") { @sink.held == THREADS }
  end

  def arrived = @sink.mails.map { |mail| [mail.subject, mail.to] }
  def missing = @expected - arrived
  def duplicates = arrived.size - arrived.uniq.size
  def senders(batch) = @sink.mails.select { |mail| mail.subject.start_with?("#{batch}-") }.map(&:runner).uniq

  def log = @posse.lines.map { |line| line.start_with?("{") ? JSON.parse(line) : { "message" => line } }
  def saying(words) = log.select { |line| line["message"].include?(words) }
  def runner = saying("runner ready").last&.fetch("pid")

  def launch(...) = Child.new(...).tap { |child| @children << child }
  def check(holds, failure) = holds || abort("FAILED: #{failure}. The logs are in #{Dir.pwd}/log.")

  def await(what)
    deadline = Time.now + PATIENCE
    until yield
      @children.each { |child| check(child.alive?, "the #{child.name} process ended during the wait for #{what}") }
      check(Time.now < deadline, "gave up waiting for #{what}, with #{missing.size} mails missing")
      sleep 0.05
    end
  end
end

Sidekiq.logger.level = :warn
Trial.new.run(*ARGV)
FileUtils.rm_r(ENV.fetch("TRIAL_DIRECTORY"))
