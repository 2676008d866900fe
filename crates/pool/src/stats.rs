//! What a pool counts. It sends the changes to the supervisor, whose totals therefore outlive any pool.

use std::ops::AddAssign;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::Job;
use posse_log::End;
use posse_protocol::pool::Report;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A pool's state now, and what has happened since it last said.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub report: Report,
    pub gauges: Gauges,
    pub totals: Totals,
    pub work: posse_store::Work,
    /// Empty unless metrics are served.
    pub counts: Vec<(Series, Counts)>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Gauges {
    pub concurrency: usize,
    pub running: Vec<Series>,
    pub runner_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub done: u64,
    pub failed: u64,
    pub runner_restarts: u64,
    pub recovered: u64,
}

/// The jobs that are counted together.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Series {
    pub queue: QueueName,
    pub class: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    /// By [`WAIT_BOUNDS`].
    pub waits: Histogram,
    pub retried: u64,
    pub interrupted: u64,
    pub dead: u64,
    pub cancelled: u64,
    pub expired: u64,
    /// Those of the failed runs that only asked to be tried again later.
    pub put_off: u64,
    pub done: Runs,
    pub failed: Runs,
}

/// Runs that ended in one way.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Runs {
    /// By [`DURATION_BOUNDS`].
    pub durations: Histogram,
    /// One for each of [`TIMES`].
    pub times: [Histogram; TIMES.len()],
    /// One for each of [`REQUESTS`].
    pub requests: [u64; REQUESTS.len()],
    /// What the last run allocated.
    pub allocated: Option<u64>,
}

/// Each count is of the values up to one bound and above the one before. The count after those has the rest.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    pub sum: f64,
    pub counts: [u64; 5],
}

pub const WAIT_BOUNDS: &[f64] = &[10.0, 60.0];
pub const DURATION_BOUNDS: &[f64] = &[10.0, 300.0];
const PART_BOUNDS: &[f64] = &[0.1, 0.5, 1.0, 2.5];

/// GitLab's histograms of where a job's time went: each with the log field that feeds it, and its bounds.
pub const TIMES: [(&str, &str, &[f64]); 5] = [
    ("sidekiq_jobs_cpu_seconds", "cpu_s", PART_BOUNDS),
    ("sidekiq_jobs_db_seconds", "db_duration_s", PART_BOUNDS),
    ("sidekiq_jobs_gitaly_seconds", "gitaly_duration_s", PART_BOUNDS),
    ("sidekiq_elasticsearch_requests_duration_seconds", "elasticsearch_duration_s", PART_BOUNDS),
    ("sidekiq_redis_requests_duration_seconds", "redis_duration_s", &[0.1, 0.25, 0.5]),
];

/// The same for its counters of requests.
pub const REQUESTS: [(&str, &str); 2] =
    [("sidekiq_redis_requests", "redis_calls"), ("sidekiq_elasticsearch_requests", "elasticsearch_calls")];

impl Series {
    const MAX_CLASS_BYTES: usize = 200;

    pub(crate) fn of(job: &Job, queue: &QueueName) -> Self {
        let class = job.class();
        Self { queue: queue.clone(), class: class[..class.floor_char_boundary(Self::MAX_CLASS_BYTES)].to_owned() }
    }
}

impl Counts {
    pub(crate) fn start(&mut self, job: &Job, waited: Option<Duration>) {
        self.retried += u64::from(job.is_truthy("retry_count"));
        self.interrupted += u64::from(job.is_truthy("interrupted_count"));
        if let Some(waited) = waited {
            self.waits.observe(waited.as_secs_f64(), WAIT_BOUNDS);
        }
    }

    pub(crate) fn end(&mut self, end: &End<'_>) {
        self.put_off += u64::from(end.failure.is_some_and(|failure| failure.is_planned));
        let runs = if end.failure.is_some() { &mut self.failed } else { &mut self.done };
        let field = |name: &str| end.fields?.get(name).and_then(Value::as_f64).filter(|n| (0.0..1e12).contains(n));
        runs.durations.observe(end.took.as_secs_f64(), DURATION_BOUNDS);
        for (histogram, (_, name, bounds)) in runs.times.iter_mut().zip(TIMES) {
            if let Some(seconds) = if name == "cpu_s" { end.cpu.map(|cpu| cpu.as_secs_f64()) } else { field(name) } {
                histogram.observe(seconds, bounds);
            }
        }
        for (count, (_, name)) in runs.requests.iter_mut().zip(REQUESTS) {
            *count = count.saturating_add(field(name).unwrap_or_default() as u64);
        }
        runs.allocated = field("mem_total_bytes").map(|bytes| bytes as u64).or(runs.allocated);
    }
}

impl Histogram {
    fn observe(&mut self, value: f64, bounds: &[f64]) {
        self.sum += value;
        self.counts[bounds.partition_point(|bound| *bound < value)] += 1;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.done += other.done;
        self.failed += other.failed;
        self.runner_restarts += other.runner_restarts;
        self.recovered += other.recovered;
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.waits += other.waits;
        self.retried += other.retried;
        self.interrupted += other.interrupted;
        self.dead += other.dead;
        self.cancelled += other.cancelled;
        self.expired += other.expired;
        self.put_off += other.put_off;
        self.done += other.done;
        self.failed += other.failed;
    }
}

impl AddAssign for Runs {
    fn add_assign(&mut self, other: Self) {
        self.durations += other.durations;
        self.times.iter_mut().zip(other.times).for_each(|(ours, theirs)| *ours += theirs);
        self.requests.iter_mut().zip(other.requests).for_each(|(ours, theirs)| *ours = ours.saturating_add(theirs));
        self.allocated = other.allocated.or(self.allocated);
    }
}

impl AddAssign for Histogram {
    fn add_assign(&mut self, other: Self) {
        self.sum += other.sum;
        self.counts.iter_mut().zip(other.counts).for_each(|(ours, theirs)| *ours += theirs);
    }
}
