# frozen_string_literal: true

require "fileutils"
require "json"
require "redis"
require "socket"
require "tmpdir"

# One Redis and one directory, in which servers are started and stopped.
class Lab
  ROOT = File.expand_path("..", __dir__)
  RELEASE = ENV.fetch("POSSE_BUILD", "#{ROOT}/target/release")
  PEERS = "#{ROOT}/target/peers/release".freeze
  SIDEKIQ = "require 'sidekiq/cli'; Sidekiq::CLI.instance.parse; Sidekiq::CLI.instance.run"

  attr_reader :redis, :directory

  def self.open(ruby)
    Dir.mktmpdir("posse-bench-") do |directory|
      lab = new(ruby, directory)
      yield lab
    ensure
      lab&.close
    end
  end

  def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

  def initialize(ruby, directory)
    @ruby = ruby
    @directory = directory
    @port, @slow_port = free_ports(2)
    options = ["--bind", "127.0.0.1", "--port", @port.to_s, "--save", "", "--slowlog-log-slower-than", "1000",
               "--slowlog-max-len", "100000"]
    @helpers = [spawn("redis-server", *options, out: File::NULL, chdir: directory),
                spawn("#{PEERS}/delay", @slow_port.to_s, @port.to_s)]
    @redis = Redis.new(port: @port, host: "127.0.0.1", timeout: 60, reconnect_attempts: 50, reconnect_delay: 0.1)
    copy_app("rails", "app.rb")
    copy_app("mix", "app.rb", "mix.rb")
    File.write("#{directory}/mix/config/database.yml", "production: { pool: 52 }")
  end

  def close
    end_all(@helpers)
    @database&.close
  end

  def database
    @database ||= Database.new(free_ports(1).first).tap { |database| await("PostgreSQL") { database.fill } }
  end

  # Runs +count+ servers or pools for the length of the block, which gets their pids and logs. Returns the logs.
  # They use the Redis database that is selected.
  def serving(server, count: 1, slow: false, env: {}, settings: nil, **options)
    File.write(config = "#{directory}/posse.rb", settings.to_s)
    db = redis.connection[:db]
    env = env.merge("REDIS_URL" => "redis://127.0.0.1:#{slow ? @slow_port : @port}/#{db}", "POSSE_CONFIG" => config)
    env["BENCH_GITLAB_FETCHER"] = "1" if server == :gitlab
    env["RUBYOPT"] = options[:installed]
    commands = commands(server, count, **options)
    logs = commands.each_index.map { |index| "#{directory}/#{db}-#{index}.log" }
    pids = commands.zip(logs).map { |command, log| spawn(env, *command, out: log, err: "#{log}.err", chdir: directory) }
    await("#{server} to start") { server == :rusty ? blocked_clients >= 20 : redis.scard("processes") >= count }
    sleep 0.5
    yield pids, logs
    logs
  ensure
    end_all(pids || [])
  end

  # Runs one of Posse's commands.
  def posse(*arguments)
    system("#{RELEASE}/posse", *arguments, "--redis-url", "redis://127.0.0.1:#{@port}", %i[out err] => File::NULL,
                                                                                        exception: true)
  end

  # Serves the dashboard for the length of the block, which gets its address.
  def dashboard
    port = free_ports(1).first
    command = ["#{RELEASE}/posse", "web", "--redis-url", "redis://127.0.0.1:#{@port}", "--web-address", port.to_s]
    pid = spawn(*command, %i[out err] => (log = "#{directory}/web.log"), chdir: directory)
    await("the dashboard") { File.read(log).include?("serving the dashboard") }
    yield "http://127.0.0.1:#{port}"
  ensure
    end_all([*pid])
  end

  def await(what)
    deadline = Lab.now + 300
    sleep 0.05 until yield || (Lab.now > deadline && abort("gave up waiting for #{what}"))
  end

  def redis_cpu = redis.info("cpu").values_at("used_cpu_user", "used_cpu_sys").sum(&:to_f)

  def descendants(pid)
    children = Dir["/proc/#{pid}/task/*/children"].flat_map { |path| File.read(path).split.map(&:to_i) }
    children.flat_map { |child| [child, *descendants(child)] }
  end

  # A figure from a file in /proc, in MB.
  def megabytes(pid, file, field) = File.read("/proc/#{pid}/#{file}")[/^#{field}:\s+(\d+)/, 1].to_i * 1024 / 1e6

  private

  def copy_app(name, *initializers)
    FileUtils.cp_r("#{ROOT}/tests/apps/rails", app = "#{directory}/#{name}")
    FileUtils.rm(%W[#{app}/Gemfile #{app}/config/sidekiq.yml])
    initializers.each { |file| FileUtils.cp("#{ROOT}/bench/#{file}", "#{app}/config/initializers") }
  end

  # +options+ may have +queues+, +threads+, +flags+, the name of a +rails+ app, and flags for the +installed+ Ruby.
  def commands(server, count, **options)
    names = Array.new(options.fetch(:queues, 1)) { |index| "q#{index}" }
    ruby = options[:installed] ? "ruby" : @ruby
    flags = options[:flags]
    app = ["-r", options[:rails] ? "#{directory}/#{options[:rails]}" : "#{ROOT}/bench/app.rb", "-e", "production",
           "-c", options.fetch(:threads, 20).to_s]
    sidekiq = ["-e", SIDEKIQ, "--", *app, *names.map { |name| "-q#{name},1" }]
    # With flags there is one daemon with several pools, and without them there are several daemons.
    posse = ["#{RELEASE}/posse", "run", "--ruby", ruby, *app, *flags, *([names.join(",")] * (flags ? count : 1))]
    command = { posse: posse, posse_rust: ["#{RELEASE}/examples/rust_workers", "run", names.join(",")],
                sidekiq: [ruby, *sidekiq], gitlab: ["ruby", *sidekiq], rusty: ["#{PEERS}/rusty"] }.fetch(server)
    [command] * (server == :posse && flags ? 1 : count)
  end

  def free_ports(count)
    servers = Array.new(count) { TCPServer.new("127.0.0.1", 0) }
    servers.map { |server| server.addr[1] }.tap { servers.each(&:close) }
  end

  def blocked_clients = redis.info("clients")["blocked_clients"].to_i

  def end_all(pids) = pids.each { |pid| Process.kill("TERM", pid) }.each { |pid| Process.wait(pid) }
end
