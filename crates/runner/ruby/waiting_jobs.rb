# frozen_string_literal: true

module Posse
  module Host
    # Reads the held-back and paused jobs again and again, so that the app can renew its records of them.
    #
    # One runner of the fleet reads a queue at a time. Reading takes at most a hundredth of the time, unless that would
    # leave more than five minutes between two readings.
    class WaitingJobs
      # In seconds.
      PAUSES = (3..300)
      LONGEST_TURN = 60
      PAGE = 100
      # An app that is not GitLab may still have its keys. That is given up after this many jobs without them.
      SAMPLE = 20

      def initialize(queues)
        @queues = queues
        @next_at = Hash.new(0)
      end

      # Yields the payloads of each queue whose turn has come. Unless they are all +is_wanted+, a sample may do.
      def each_due(is_wanted:, &block)
        held_back = Store::HeldBack.by_queue
        paused = Store::HeldBack.paused_queues
        ((held_back.keys | paused) & @queues).each do |queue|
          in_turn(queue) do
            read(list_of(queue), is_wanted, &block) if paused.include?(queue)
            read(held_back[queue].to_enum, is_wanted, &block) if held_back.key?(queue)
          end
        end
      end

      private

      def in_turn(queue)
        return if Host.micros < @next_at[queue]

        began = Host.micros
        @next_at[queue] = began + (PAUSES.first * 1_000_000)
        turn = "#{Store::Keys::READER}#{Store::Keys::QUEUE}#{queue}"
        return unless ask("SET", turn, 1, "NX", "EX", LONGEST_TURN)

        yield
        ask("PEXPIRE", turn, (((Host.micros - began) / 10_000.0).clamp(PAUSES) * 1000).to_i - 500)
      end

      def read(payloads, is_wanted)
        payloads.each_with_index do |(payload, _), index|
          is_wanted ||= GitlabRecords.of?(payload)
          break if !is_wanted && index >= SAMPLE

          yield payload
        end
      end

      # Positions count from the front, because jobs are still pushed to a paused queue.
      def list_of(queue)
        Enumerator.new do |payloads|
          0.step(by: PAGE) do |ahead|
            page = ask("LRANGE", Store::Keys::QUEUE + queue, -ahead - PAGE, -ahead - 1)
            page.reverse_each { |payload| payloads << payload }
            break if page.size < PAGE
          end
        end
      end

      def ask(*words) = Sidekiq.redis { |redis| redis.call(*words) }
    end
  end
end
