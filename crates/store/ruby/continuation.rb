# frozen_string_literal: true

# Decides whether a push continues the running job. Runners use this module, as does the gem under plain Sidekiq.
#
# A continuation is given the running job's jid. Batches, locks and cancellations all know a job by its jid, so each of
# them follows the continuation with no rule of its own.
#
# The class that includes this module stands for one run. It has the payload as +job+, and calls #performing.
module Continuation
  # The keys of the running job that a continuation gets, unless the push has its own.
  KEPT = /\A(posse_unique\z|posse_callback_of\z|correlation_id\z|meta\.)/
  # The id of one of Posse's batches. Other gems have the key "bid" too, and see to it themselves.
  BID = /\A\h{24}\z/

  # For Sidekiq::Client. The decision comes before any client middleware, so that all of it sees one jid.
  module Client
    def push(item, ...)
      run = Continuation.finder.call
      return super unless run&.continued_by?(item)

      run.continue(item) { |continuation| super(continuation, ...) }
    end
  end

  class << self
    attr_reader :finder

    # The block gives the run that the calling thread is in, or nil.
    def install(&finder)
      @finder = finder
      Wrapping.wrap(Sidekiq::Client, Client)
    end

    def active_job_id(job)
      data = job["args"].first if job["wrapped"] && job["args"].is_a?(Array)
      data["job_id"] if data.is_a?(Hash)
    end
  end

  def continued? = @is_continued

  # The block calls the job's +perform+.
  def performing
    @has_performed = true
    yield
  rescue Exception
    @has_performed = false
    raise
  end

  # A run has at most one continuation. Any further push of the same job is a new job.
  def continued_by?(item)
    return false if @is_continued || !job || !item.is_a?(Hash) || !job["jid"]

    item["jid"] == job["jid"] || same_active_job?(item) || put_off_by?(item)
  end

  # Yields the payload to push. The block gives its jid, or nil if client middleware has stopped the push.
  def continue(item)
    kept = job.select { |key, _| KEPT.match?(key.to_s) }
    kept["bid"] = job["bid"] if BID.match?(job["bid"].to_s)
    # This run did not crash, so the continuation starts with no record of crashes.
    jid = yield kept.merge(item, { "jid" => job["jid"], "posse_started" => true }).except("posse_crash")
    @is_continued = true if jid
    jid
  end

  private

  def same_active_job?(item)
    id = Continuation.active_job_id(item)
    !id.nil? && id == Continuation.active_job_id(job)
  end

  # Middleware may push the same class and arguments in place of calling +perform+, or after +perform+ has raised. The
  # same push from +perform+ itself is a new job, because that is how a job repeats for ever.
  def put_off_by?(item) = !@has_performed && item["class"].to_s == job["class"] && item["args"] == job["args"]
end
