//! What a runner says of the app that it hosts.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::retry::{Failure, Policy};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::place::DeadLimits;

/// The app's Sidekiq settings. They are final only once its start-up hooks have run.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hosted {
    pub policy: Policy,
    pub dead_limits: DeadLimits,
    /// As [`RedisOptions`](posse_config::RedisOptions). `None` if the runner has no say.
    pub redis: Option<Value>,
    pub timeout: Option<f64>,
    pub tag: String,
    pub labels: Vec<String>,
    pub classes: BTreeMap<String, JobClass>,
    /// Whether GitLab's job logger writes each run's start and last line, so that the pool need not.
    pub logs_jobs: bool,
    /// The errors of the ports that it found taken as it loaded, and did without.
    pub busy_ports: Vec<String>,

    // The rest are not known before those hooks.
    pub capsules: Vec<Capsule>,
    pub has_client_middleware: bool,
    pub interests: Interests,
    /// Set if the app has its own way of enqueuing due jobs, so that Sidekiq's poller runs in place of the pool's.
    pub due_job_mover: Option<String>,
    /// A sentence for each change to Sidekiq's server that has no effect.
    pub ignored_patches: Vec<String>,
    pub warnings: Vec<String>,
    pub gems: Gems,
}

/// What the app wants to see of the jobs that Posse ends.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Interests {
    /// Whether it has any that is not Sidekiq's own.
    pub has_server_middleware: bool,
    /// Whether it has called `Posse.on` for any way of ending.
    pub has_outcome_hooks: bool,
}

/// The gems that limit Sidekiq's fetching, whose rules the pool follows in its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Gems {
    /// Set if the app has sidekiq-throttled, with the classes that are known to use it.
    pub throttled: Option<Vec<String>>,
    pub limit_fetch: bool,
}

/// Some threads, and the queues that they work.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capsule {
    pub name: String,
    /// Each with its weight. With no weight above 0, the order is strict.
    pub queues: Vec<(QueueName, u32)>,
    pub concurrency: usize,
}

/// What a push from Ruby gives a job of one class.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct JobClass {
    /// Its `sidekiq_options`, the queue among them.
    pub options: Map<String, Value>,
    /// For an Active Job, the Sidekiq class that runs it, and what goes before the name of any queue.
    pub wrapper: Option<String>,
    pub queue_prefix: String,
}

/// Why an app has failed to start beside an older copy of itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BootFault {
    /// It wants something that the other has.
    Clash,
    /// It would fail alone too.
    Code,
    Unknown,
}

impl Hosted {
    pub fn shutdown_timeout(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.timeout?.min(1e9)).ok()
    }
}

impl Capsule {
    pub const DEFAULT: &str = "default";
}

impl BootFault {
    pub fn of(Failure { class, message, cause_class, .. }: &Failure) -> Self {
        const CLASHES: [&str; 3] = ["Errno::EADDRINUSE", "Errno::EAGAIN", "IO::EWOULDBLOCK"];
        const CLASH_WORDS: [&str; 5] =
            ["already running", "already in use", "another instance", "another process", "another copy"];
        const CODE: [&str; 6] = ["SyntaxError", "LoadError", "NameError", "NoMethodError", "Bundler::", "Zeitwerk::"];
        let is_any = |starts: &[&str]| {
            [class].into_iter().chain(cause_class).any(|class| starts.iter().any(|start| class.starts_with(start)))
        };
        if is_any(&CODE) {
            Self::Code
        } else if is_any(&CLASHES) || CLASH_WORDS.iter().any(|words| message.to_lowercase().contains(words)) {
            Self::Clash
        } else {
            Self::Unknown
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_that_speaks_of_another_copy_is_a_clash() {
        for (class, message, expected) in [
            ("Errno::EADDRINUSE", "bind(2)", BootFault::Clash),
            ("SystemExit", "A server is already running", BootFault::Clash),
            ("SyntaxError", "raise 'already running", BootFault::Code),
            ("ArgumentError", "that enum is already defined", BootFault::Unknown),
        ] {
            assert_eq!(BootFault::of(&Failure::new(class, message)), expected, "{class}");
        }
    }
}
