# frozen_string_literal: true

# The hooks that an app may call.
module Posse
  # Runs the block once under --preload, when the app has loaded and before any runner is forked from it.
  def self.before_fork(&block) = Host::Mold::BEFORE << block

  # Runs the block under --preload in each runner, just after it is forked.
  def self.after_fork(&block) = Host::Mold::AFTER << block

  module Host
    # Holds a loaded app, for --preload, and forks a runner from it whenever a pool asks.
    #
    # A pool connects and sends three descriptors: the runner's socket, standard output and standard error. The runner
    # answers with its pid, and when it has ended the mold adds how.
    class Mold
      BEFORE = [] # rubocop:disable Style/MutableConstant
      AFTER = [] # rubocop:disable Style/MutableConstant

      # How far the heap may grow between collections.
      SLACK_BYTES = 16 << 20

      # Notes where in the app each thread is started.
      module Origin
        class << self
          attr_accessor :is_wanted
        end

        ruby2_keywords def initialize(*)
          thread_variable_set(:posse_origin, caller_locations) if Origin.is_wanted
          super
        end
      end

      # It must be made before the app loads.
      def initialize(wire, logging)
        @wire = wire
        @logging = logging
        Origin.is_wanted = true
        Thread.prepend(Origin)
      end

      # Returns only in a forked runner, with that runner's wire.
      def serve(name)
        prepare
        @server = UNIXServer.new("\0#{name}")
        @wire.event(:ready, {})
        loop do
          readable, = IO.select([@server, @wire], nil, nil, 1)
          next collect unless readable

          answer_pings if readable.include?(@wire)
          wire = cast(@server.accept) if readable.include?(@server)
          return wire if wire
        end
      end

      private

      # Its keeper sends no other order, and hangs up to end it.
      def answer_pings = (@wire.read || exit!(0)).each { @wire.event(:pong) }

      def prepare
        BEFORE.each(&:call)
        Origin.is_wanted = false
        Gitlab.suspend_daemons.each { |thread| thread.kill.join(1) }
        end_threads
        cut_connections(@wire.to_io.fileno) { |socket| listens?(socket) }
        # Objects that survive three collections are old, and marking them then dirties no shared page.
        3.times { GC.start }
        # A collection here between two forks would leave the first runner with pages that no other shares.
        GC.disable
        @resident = resident_bytes
      end

      # They would not exist in a runner. Here they would go on working, in a process that is no Sidekiq's.
      def end_threads
        others = (Thread.list - [Thread.current]).reject { |thread| thread.thread_variable_get(:fork_safe) }
        return if others.empty?

        @logging.log("WARN", "these threads will not exist in runners: #{others.map { |t| origin(t) }.join(", ")}. " \
                             "They are ended; start them in a :startup hook or in Posse.after_fork")
        others.each(&:kill).each { |thread| thread.join(1) }
      end

      def origin(thread)
        frames = thread.thread_variable_get(:posse_origin).to_a.reject { |frame| frame.path.start_with?("posse/", "<") }
        own = frames.find { |frame| File.expand_path(frame.path).start_with?(Dir.pwd) && !Patches.gem_at(frame.path) }
        places = [frames.first, own].compact.map { |frame| "#{frame.path}:#{frame.lineno}" }.uniq
        "#{thread.name || "one"} from #{places.empty? ? thread.inspect[/\S+:\d+/] : places.join(" for ")}"
      end

      # Nothing would answer on it, and it would keep the next mold from loading.
      def listens?(socket)
        return false unless socket.getsockopt(:SOCKET, :ACCEPTCONN).bool

        @logging.log("WARN", "the app listens on #{socket.local_address.inspect_sockaddr} as it loads, which cannot " \
                             "work under --preload. It is closed; open it in a :startup hook")
        true
      end

      # Threads that are safe to fork stay, and make garbage.
      def collect
        return if resident_bytes < @resident + SLACK_BYTES

        GC.start
        @resident = resident_bytes
      end

      def resident_bytes = File.read("/proc/self/status")[/VmRSS:\s*(\d+)/, 1].to_i << 10

      def cast(pool)
        return pool.close unless pool.getpeereid.first == Process.euid && pool.wait_readable(2)

        ends = Array.new(3) { pool.recv_io }
        pid = fork or return become_runner(pool, *ends)
        ends.each(&:close)
        Thread.new { report_end(pool, pid) }
        nil
      rescue SocketError, SystemCallError
        [pool, *ends].each(&:close)
        nil
      end

      # It is the raw status, as from waitpid.
      def report_end(pool, pid)
        pool.write([Process.wait2(pid).last.to_i].pack("l<"))
      rescue SystemCallError
        nil
      ensure
        pool.close
      end

      def become_runner(pool, socket, stdout, stderr)
        Process.setsid
        GC.enable
        pool.write([Process.pid].pack("L<"))
        $stdout.reopen(stdout).sync = true
        $stderr.reopen(stderr).sync = true
        [pool, stdout, stderr, @server, @wire].each(&:close)
        cut_connections(socket.fileno) { |inherited| inherited.local_address.socktype == Socket::SOCK_STREAM }
        Wire.new(socket.binmode)
      end

      # Runners that shared a connection would read each other's replies. So every one that is inherited is swapped for
      # one that is already closed, and its library either connects again or raises.
      def cut_connections(ours)
        dead, other_end = UNIXSocket.pair
        other_end.close
        Dir.children("/proc/self/fd").map(&:to_i).each do |number|
          next if [ours, dead.fileno].include?(number) || !File.socket?("/proc/self/fd/#{number}")
          next unless yield Socket.for_fd(number).tap { |socket| socket.autoclose = false }

          IO.for_fd(number, autoclose: false).tap { |io| io.reopen(dead).autoclose = false }
        end
        dead.close
      end
    end
  end
end
