# frozen_string_literal: true

module Posse
  module Host
    # The socket to the pool. The layout of frames is described at its other end, in frame.rs.
    class Wire
      HEADER = 5
      TASK_HEADER = HEADER + 24
      TASK, STARTED, DONE, MARK, MESSAGE = "TSDMJ".bytes
      UNINTERRUPTED = { Object => :never }.freeze

      def initialize(io)
        @io = io
        @io.sync = true
        @lock = Mutex.new
        @pid = Process.pid
        @unread = "".b
        @journal = nil
        @marked = 0
      end

      # False in a process that a job has forked, whose frames could land inside ours.
      def ours? = Process.pid == @pid

      # Ends a process that the app has forked without a block, once it comes back to our code. It would otherwise go
      # on as a second runner. Its parent's ensure blocks and exit hooks must not run here, so nothing is unwound.
      def end_fork(error = nil)
        leave(error) unless ours?
      end

      # Runs the app's code, which no fork of this process gets past.
      def ending_forks
        result = yield
        end_fork
        result
      rescue Exception => e
        end_fork(e)
        raise
      end

      def close = @io.close

      def to_io = @io

      def open_journal(path) = (@journal = Journal.open(path))

      # Waits for frames, and yields each task's capsule with [id, start_by, queue, payload]. Returns the orders, each
      # as [name, details], or nil if the pool is gone.
      def read(&block)
        end_fork
        @unread << @io.readpartial(1 << 20, @chunk ||= "".b)
        orders = []
        at = 0
        while (length = whole_frame(at))
          @unread.getbyte(at) == TASK ? task(at, length, &block) : orders << order(at, length)
          at += HEADER + length
        end
        @unread = @unread.byteslice(at..) if at.positive?
        orders
      rescue EOFError, Errno::ECONNRESET
        nil
      end

      def event(name, details = nil)
        body = JSON.generate(details.nil? ? name : { name => details })
        # A job's timeout must not leave half a frame behind.
        Thread.handle_interrupt(UNINTERRUPTED) { write([MESSAGE, body.bytesize, body].pack("CL<a*")) }
      end

      # +done+ is [id, microseconds, CPU microseconds], for a job that has ended well with nothing to add.
      def done(done) = write(done_frame(done))

      # Says that a job starts, and with that how the thread's last one ended. Returns a moment after it was said.
      def started(id, tid, done)
        end_fork
        if @journal && @lock.synchronize { @journal.write(done, id, tid) }
          promised = @journal.promised
          now = Host.micros
          return now if now < promised

          write("".b)
        else
          write([STARTED, 16, id, tid].pack("CL<Q<2", buffer: done ? done_frame(done) : "".b))
        end
        Host.micros
      end

      private

      def leave(error)
        warn(error.full_message(highlight: false)) unless error.nil? || error.is_a?(SystemExit)
        [$stdout, $stderr].each(&:flush)
      ensure
        exit!(error.is_a?(SystemExit) ? error.status : error.nil?)
      end

      def done_frame(done) = [DONE, 24, *done].pack("CL<Q<3")

      # A write that does not block also keeps Ruby's lock, which is far cheaper than handing it round.
      def write(frames)
        end_fork
        @lock.synchronize do
          frames = mark << frames if @journal && @journal.position > @marked
          written = @io.write_nonblock(frames, exception: false)
          @io.write(written.is_a?(Integer) ? frames.byteslice(written..) : frames) unless written == frames.bytesize
        end
      rescue Errno::EPIPE, IOError
        exit!(1)
      end

      def mark = [MARK, 8, @marked = @journal.position].pack("CL<Q<")

      # The length is read byte by byte, since a slice would be a new string and Ruby 3.0 cannot unpack at an offset.
      def whole_frame(at)
        return if @unread.bytesize < at + HEADER

        length = @unread.getbyte(at + 1) + (@unread.getbyte(at + 2) * 0x100) + (@unread.getbyte(at + 3) * 0x10000) +
                 (@unread.getbyte(at + 4) * 0x1000000)
        length if @unread.bytesize >= at + HEADER + length
      end

      def task(at, length)
        id, start_by, capsule, name_length = @unread.byteslice(at + HEADER, 24).unpack("Q<2L<2")
        payload = text(at + TASK_HEADER + name_length, length - 24 - name_length)
        yield capsule, [id, start_by, text(at + TASK_HEADER, name_length), payload]
      end

      def order(at, length)
        order = JSON.parse(text(at + HEADER, length))
        order.is_a?(Hash) ? order.first : [order, nil]
      end

      def text(at, length) = @unread.byteslice(at, length).force_encoding(Encoding::UTF_8)
    end
  end
end
