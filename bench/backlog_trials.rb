# frozen_string_literal: true

# The part of Trials that measures moving jobs without running them.
module BacklogTrials
  # The rate at which a paused class's jobs leave their queue, which they block until they have.
  def paused_flood(jobs)
    stage(payload("Noop"), jobs, 1, 0)
    @lab.posse("pause", "--class", "Noop")
    figures = {}
    @lab.serving(:posse) do
      began = Lab.now
      @redis.eval(Trials::RELEASE, argv: [1])
      @lab.await("the flood to be held back") { @redis.llen("queue:q0").zero? }
      figures[:rate] = jobs / (Lab.now - began)
    end
    figures
  end

  # The rate at which 1,000,000 jobs that fall due at once reach their queue, over the first +timed+ of them.
  def due(server, timed, middleware: false)
    stage_due("Noop", 1_000_000)
    marks = []
    @lab.serving(server, env: { "BENCH_DUE" => "1", "BENCH_STAMP" => ("1" if middleware) }) do
      @redis.rename("staged", "schedule")
      [1, timed].each do |least|
        @lab.await("the due jobs") { @redis.llen("queue:unworked") >= least }
        marks << [@redis.llen("queue:unworked"), Lab.now]
      end
    end
    { rate: marks.transpose.map { |first, last| last - first }.reduce(:/) }
  end

  # Redis's CPU in microseconds for each large job that falls due.
  def due_large(server, jobs)
    stage_due(:large, jobs)
    figures = {}
    @lab.serving(server, env: { "BENCH_DUE" => "1" }) do
      cpu = @lab.redis_cpu
      @redis.rename("staged", "schedule")
      @lab.await("the due jobs") { @redis.llen("queue:unworked") == jobs }
      figures[:redis_us] = (@lab.redis_cpu - cpu) * 1e6 / jobs
    end
    figures
  end
end
