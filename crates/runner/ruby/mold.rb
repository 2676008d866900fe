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

      def initialize(wire, logging)
        @wire = wire
        @logging = logging
      end

      # Returns only in a forked runner, with that runner's wire.
      def serve(name)
        prepare
        @server = UNIXServer.new("\0#{name}")
        @wire.event(:ready, has_client_middleware: false)
        loop do
          readable, = IO.select([@server, @wire])
          exit!(0) if readable.include?(@wire)
          wire = cast(@server.accept)
          return wire if wire
        end
      end

      private

      def prepare
        BEFORE.each(&:call)
        others = (Thread.list - [Thread.current]).reject { |thread| thread.thread_variable_get(:fork_safe) }
        places = others.map { |thread| thread.name || thread.inspect[/\S+:\d+/] }
        @logging.log("WARN", "these threads will not exist in runners: #{places.join(", ")}") if others.any?
        # Objects that survive three collections are old, and marking them then dirties no shared page.
        3.times { GC.start }
        # A collection here between two forks would leave the first runner with pages that no other shares.
        GC.disable
      end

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
        cut_connections(socket.fileno)
        Wire.new(socket.binmode)
      end

      # Runners that shared a connection would read each other's replies. So every one that is inherited is swapped for
      # one that is already closed, and its library either connects again or raises.
      def cut_connections(ours)
        dead, other_end = UNIXSocket.pair
        other_end.close
        Dir.children("/proc/self/fd").map(&:to_i).each do |number|
          next if [ours, dead.fileno].include?(number) || !File.socket?("/proc/self/fd/#{number}")
          next unless stream?(number)

          IO.for_fd(number, autoclose: false).tap { |io| io.reopen(dead).autoclose = false }
        end
        dead.close
      end

      def stream?(number)
        Socket.for_fd(number).tap { |socket| socket.autoclose = false }.local_address.socktype == Socket::SOCK_STREAM
      end
    end
  end
end
