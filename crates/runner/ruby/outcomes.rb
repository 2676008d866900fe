# frozen_string_literal: true

# The hook by which an app keeps its own records of jobs.
module Posse
  # Calls the block with a job's payload and the outcome, whenever Posse ends or holds a job in one of these ways.
  def self.on(*outcomes, &hook) = Host::Outcomes.add(outcomes, hook)

  module Host
    # Tells the app of the jobs that Posse has ended or is holding back, which the app's middleware does not see.
    #
    # It has a thread of its own. An app with no hooks gets that thread only once the pool asks, because the thread's
    # polling would show in the app's traces of Redis.
    class Outcomes
      NAMES = %i[cancelled deleted expired deduplicated waiting].freeze
      # In seconds: between two looks at the reports, and how long Redis remembers that the app has hooks.
      INTERVAL = 1
      REMEMBERED = 86_400
      # How many seconds a hook gets to end as its runner exits.
      LAST_HOOK = 3

      @hooks = Hash.new { |hooks, name| hooks[name] = [] }

      class << self
        def add(names, hook)
          if names.empty? || !hook || (names - NAMES).any?
            raise ArgumentError, "Posse.on needs a block and some of #{NAMES.map(&:inspect).join(", ")}"
          end

          names.each { |name| @hooks[name] << hook }
          nil
        end

        def hooks(name) = @hooks.fetch(name, [])

        def hooks_for_endings? = (NAMES - [:waiting]).any? { |name| hooks(name).any? }
      end

      def initialize(logging, queues)
        @logging = logging
        @queues = queues.map(&:to_s)
        @token = SecureRandom.hex(12)
        @waiting = WaitingJobs.new(@queues)
        start if GitlabRecords.gitlab? || NAMES.any? { |name| Outcomes.hooks(name).any? }
      end

      def start
        return if @thread

        @thread = Thread.new do
          Thread.current.name = "posse-outcomes"
          until @is_stopping
            guarded { look }
            sleep INTERVAL unless @is_stopping
          end
        end
      end

      # Leaves the reports after the present one to another runner.
      def stop = (@is_stopping = true)

      # Waits a while for the hook that is running.
      def finish
        stop
        @thread.join(LAST_HOOK) if @is_reading
      end

      private

      def look
        reported = Sidekiq.redis { |redis| redis.call("SMEMBERS", Store::Keys::REPORTED) }
        (reported.to_a & @queues).each { |queue| read_reports(queue) }
        is_wanted = GitlabRecords.gitlab? || Outcomes.hooks(:waiting).any?
        @waiting.each_due(is_wanted: is_wanted) { |payload| tell(:waiting, payload) }
        announce_hooks if Outcomes.hooks_for_endings?
      end

      # Commands cannot ask the app whether it wants reports, so they look for this key.
      def announce_hooks
        return if @announced_at && Host.micros - @announced_at < 60_000_000

        Sidekiq.redis { |redis| redis.call("SET", Store::Keys::HAS_HOOKS, 1, "EX", REMEMBERED) }
        @announced_at = Host.micros
      end

      def read_reports(queue)
        @is_reading = true
        done = 0
        loop do
          asked = { queue: queue, reader: @token, done: done, is_last: @is_stopping }
          reports = Store::Script.call(:read_reports, asked)
          break if reports.empty?

          done = reports.reverse.take_while { |report| !@is_stopping && tell_report(report) }.size
        end
      ensure
        @is_reading = false
      end

      def tell_report(report)
        outcome, payload = report.b.split(" ", 2)
        tell(outcome.to_sym, payload)
        true
      end

      def tell(outcome, payload)
        hooks = Outcomes.hooks(outcome)
        hooks += [GitlabRecords] if GitlabRecords.of?(payload)
        return if hooks.empty?

        SIDEKIQ.options[:reloader].call { hooks.each { |hook| call_hook(hook, payload, outcome) } }
      end

      def call_hook(hook, payload, outcome)
        job = Sidekiq.load_json(payload.dup.force_encoding(Encoding::UTF_8))
        inflate(job) if job["compressed"] && !(hook == GitlabRecords && outcome == :waiting)
        hook.call(job, outcome)
      rescue Exception => e
        Failure.report(e, { context: "Error calling a hook for a job that is #{outcome}", job: job })
      end

      def inflate(job)
        require "zlib"
        job["args"] = Sidekiq.load_json(Zlib::Inflate.inflate(job["args"].first.unpack1("m")).force_encoding("UTF-8"))
        job.delete("compressed")
      end

      # The pool says when Redis is away, so only other errors are logged here, and each only once in a row.
      def guarded
        yield
        @last_error = nil
      rescue StandardError => e
        is_outage = e.class.name.to_s.match?(/Connect|Timeout/) || e.message.start_with?("LOADING", "OOM")
        words = "the app cannot be told of cancelled and held-back jobs: #{e.class}: #{Text.message(e)}"
        @logging.log("WARN", words) unless is_outage || e.instance_of?(@last_error || NilClass)
        @last_error = e.class
      end
    end
  end
end
