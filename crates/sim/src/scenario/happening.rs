//! What can happen during a storm.

use std::time::Duration;

use posse_config::Flow;
use posse_job::Job;
use posse_protocol::{Subject, Target};

use crate::batches::Plan;

#[derive(Clone, Debug)]
pub enum Happening {
    /// With a delay, they are scheduled.
    Push(Vec<Job>, Option<Duration>),
    Batch(Plan),
    Cancel(Job),
    Pause(Target, Option<Duration>),
    /// An operator sets a concurrency limit, or lifts it.
    Limit(Subject, Option<u32>),
    Reload,
    /// Every daemon reloads, and gives this subject this flow.
    Reconfigure(Subject, Flow),
    /// The daemon goes quiet, is stopped this much later, and is started again.
    Restart(Duration),

    RunnerDies,
    RunnerIsStopped,
    /// It answers, and never starts another job.
    RunnerStalls,
    PoolDies,
    PoolFreezes(Duration),
    HostDies,
    Partition(Duration),
    /// Requests and replies are lost or late.
    BadNetwork(Duration),
    RedisIsFull(Duration),
    /// It has used this many percent of its memory for this long.
    RedisIsCrowded(u8, Duration),
    /// It refuses to add jobs to this set for this long.
    RedisForbids(&'static str, Duration),
    RedisRestarts(Duration),
    /// It goes back to how it was this long before. With `None`, it has nothing.
    RedisRollsBack(Option<Duration>),
    /// It answers nobody for this long, and comes back with nothing.
    RedisHangs(Duration),
}
