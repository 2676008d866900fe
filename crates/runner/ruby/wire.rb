# frozen_string_literal: true

module Posse
  module Host
    # The socket to the pool. The layout of frames is described at its other end, in frame.rs.
    class Wire
      HEADER = 5
      TASK_HEADER = HEADER + 24
      TASK, STARTED, DONE, MESSAGE = "TSDJ".bytes
      UNINTERRUPTED = { Object => :never }.freeze

      def initialize(io)
        @io = io
        @io.sync = true
        @lock = Mutex.new
        @pid = Process.pid
        @unread = "".b
      end

      # False in a process that a job has forked, whose frames could land inside ours.
      def ours? = Process.pid == @pid

      def close = @io.close

      def to_io = @io

      # Waits for frames, and yields each task's capsule with [id, start_by, queue, payload]. Returns the orders, each
      # as [name, details], or nil if the pool is gone.
      def read(&block)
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

      # +earlier+ is a frame from #done_frame, or nil. Sending both at once halves a busy thread's system calls.
      def started(id, tid, earlier) = write([STARTED, 16, id, tid].pack("CL<Q<2", buffer: earlier || "".b))

      def done_frame(id, micros, cpu_micros) = [DONE, 24, id, micros, cpu_micros].pack("CL<Q<3")

      # A write that does not block also keeps Ruby's lock, which is far cheaper than handing it round.
      def write(frames)
        @lock.synchronize do
          written = @io.write_nonblock(frames, exception: false)
          @io.write(written.is_a?(Integer) ? frames.byteslice(written..) : frames) unless written == frames.bytesize
        end
      rescue Errno::EPIPE, IOError
        exit!(1)
      end

      private

      def whole_frame(at)
        return if @unread.bytesize < at + HEADER

        length = @unread.byteslice(at + 1, 4).unpack1("L<")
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
