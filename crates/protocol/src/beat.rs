//! The heartbeat: what a pool says about itself, and what Redis says back.

use posse_catalog::QueueName;
use posse_job::{Job, Timestamp};
use serde::{Deserialize, Serialize};

use crate::ids::{Identity, JobId};

#[derive(Clone, Debug, Default)]
pub struct Beat {
    pub is_quiet: bool,
    /// Why it cannot take jobs, in words that follow its name.
    pub trouble: Option<String>,
    pub work: Vec<Work>,
    pub waiting: Vec<Waiting>,
    /// Runs that ended since the last beat that was answered. `processed` includes `failed`.
    pub processed: u64,
    pub failed: u64,
}

/// A running job.
#[derive(Clone, Debug)]
pub struct Work {
    pub id: JobId,
    /// Sidekiq's id for its thread, as a number; 0 if there is none.
    pub thread: u64,
    pub queue: QueueName,
    pub started_at: Timestamp,
    pub job: Job,
}

/// A job that waits inside its pool for more than a moment.
#[derive(Clone, Debug)]
pub struct Waiting {
    pub queue: QueueName,
    pub job: Job,
    pub awaits: Awaits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaits {
    /// The end of a run with the same jid.
    SameJid,
    /// A runner to itself.
    EmptyRunner,
    /// A runner in which its class's hooks can hear of its failure.
    Hooks,
    /// Redis, which refuses its outcome.
    Redis,
    /// The app's client middleware, on its way from `schedule` or `retry`.
    ClientMiddleware,
    /// Another pool or `posse release`, because its own pool has lost its lease.
    Recovery,
}

#[derive(Debug, Default)]
pub struct Pulse {
    /// A signal's name, sent from the Web UI.
    pub signal: Option<String>,
    /// Pools whose leases have run out.
    pub lapsed: Vec<Identity>,
    /// Whether a command has died and left jobs aside.
    pub has_stray_jobs: bool,
    /// Why the pool's entry for the Web UI could not be written. Its lease is renewed all the same.
    pub refusal: Option<String>,
}

impl Awaits {
    /// As it is stored, and as metrics label it.
    pub fn name(self) -> &'static str {
        ["same_jid", "empty_runner", "hooks", "redis", "client_middleware", "recovery"][self as usize]
    }
}
