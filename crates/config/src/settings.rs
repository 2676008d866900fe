//! The settings that everything else runs on.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use posse_catalog::{Group, QueueName, Router};
use posse_job::limiter::SizeLimiter;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::value::Setting;
use crate::{Destination, Flow, Level, Recurring, Redis, Secret, WorkerOptions};

/// Every setting, resolved. Pools receive it from the supervisor over a socket, so secrets stay out of arguments.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// The Ruby application, if there is one.
    pub app: Option<App>,
    pub environment: String,
    /// More arguments for Sidekiq's own parser.
    pub sidekiq_arguments: Vec<String>,
    pub ignored_gems: Vec<String>,
    pub stock_sidekiq: bool,
    pub preload: bool,
    /// Whether jobs may go straight to the app's middleware, past Sidekiq's processor.
    pub shortcut: bool,
    /// Added to the environment of runners, where it does not already have them.
    pub variables: BTreeMap<String, Secret>,
    pub router: Router,
    pub workers: BTreeMap<String, WorkerOptions>,
    pub queues: BTreeMap<QueueName, Flow>,
    pub size_limiter: SizeLimiter,
    pub schedule: Vec<Recurring>,
    /// With none, the app's own Sidekiq settings choose the queues.
    pub groups: Vec<Group>,
    /// The pools for each group.
    pub processes: usize,
    pub concurrency: Concurrency,

    /// The Redis of the [`shard`](Self::shard) that this daemon works.
    pub redis: Redis,
    pub shard: String,
    /// Every Redis that jobs may be routed to, the main one included.
    pub shards: BTreeMap<String, Redis>,
    /// Whether the operator named this Redis, so that the app may not choose another.
    pub redis_is_firm: bool,
    pub embedded_redis: Option<PathBuf>,

    /// `None` leaves it to the app's Sidekiq settings, then to [`Self::DEFAULT_TIMEOUT`].
    pub shutdown_timeout: Option<Duration>,
    pub boot_timeout: Duration,
    /// The longest wait before a dead process is replaced.
    pub max_backoff: Duration,
    pub pidfile: Option<PathBuf>,
    pub replace: Replace,

    pub lease: Duration,
    pub job_timeout: Option<Duration>,
    pub memory_limit: Option<MemoryLimit>,
    /// The most runners of one kind that a pool has at a time.
    pub max_app_copies: usize,
    /// How long a runner with jobs may be silent before it is killed. Zero is for ever.
    pub freeze_timeout: Duration,
    /// In bytes.
    pub max_job_size: usize,

    pub logs: Vec<Destination>,
    /// The lowest level that any destination takes.
    pub log_level: Level,
    pub log_arguments: bool,
    /// Whether each run gets its start and end lines.
    pub log_jobs: bool,

    pub metrics: Option<Endpoint>,
    pub health: Option<Endpoint>,
    /// Pools have no need of it, or of its password.
    #[serde(skip)]
    pub web: Web,
}

/// The dashboard.
#[derive(Clone, Debug, Default)]
pub struct Web {
    /// `host:port`, if it is to be served.
    pub address: Option<String>,
    pub password: Option<crate::Secret>,
    /// The header in which a proxy names the user whom it has checked.
    pub user_header: Option<String>,
    /// The names that it may be reached by, besides `localhost` and any IP address.
    pub hosts: Vec<String>,
    /// Empty, or a path with no slash at its end.
    pub prefix: String,
    pub is_read_only: bool,
    pub shows_arguments: bool,
}

/// How one copy of the app gives way to the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Replace {
    /// In sequence if the app turns out to need that, and otherwise with an overlap.
    Auto,
    /// The new one loads while the old one works, and the old one finishes its jobs.
    Overlap,
    /// The old one stops, within the shutdown timeout, before the new one loads.
    Sequence,
}

impl Setting for Replace {
    fn read(value: &Value) -> Result<Self, String> {
        clap::ValueEnum::from_str(&String::read(value)?, false).or(Err("expected auto, overlap or sequence".into()))
    }

    fn show(&self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// When a runner's resident memory gets it drained and replaced. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MemoryLimit {
    /// One reading above this is enough.
    pub hard: Option<u64>,
    /// Readings above this are tolerated for `grace`.
    pub soft: Option<u64>,
    pub grace: Duration,
    pub interval: Duration,
    /// How long its jobs then get, beyond the shutdown timeout. `None` lets them all finish.
    pub wait: Option<Duration>,
}

/// Where the supervisor serves HTTP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    /// `host:port`
    pub address: String,
    /// The paths of a certificate and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Whether only Omnibus's defaults ask for it, so that the daemon starts even if the port is taken.
    pub is_assumed: bool,
}

impl Settings {
    pub const MAIN_SHARD: &str = "main";
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(25);

    /// Those of every class and queue.
    pub fn flows(&self) -> impl Iterator<Item = &Flow> {
        self.workers.values().map(|options| &options.flow).chain(self.queues.values())
    }

    /// How long the job's class may wait to start.
    pub fn expires_in(&self, job: &posse_job::Job) -> Option<Duration> {
        if self.workers.is_empty() { None } else { self.workers.get(&*job.class())?.expires_in }
    }

    /// Whether a route to this shard, or with `None` to the main one, leads to this daemon's Redis.
    pub fn works_shard(&self, shard: Option<&str>) -> bool {
        shard.unwrap_or(Self::MAIN_SHARD) == self.shard
    }

    /// The recurring jobs that are routed to this daemon's shard, where a tick and its push can be one step.
    pub fn own_schedule(&self) -> Vec<&Recurring> {
        self.schedule.iter().filter(|job| self.works_shard(self.router.route(&job.class).shard.as_deref())).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    /// A Rails root or a Ruby file, as an absolute path.
    pub require: PathBuf,
    /// Whether that is only the working directory, so that `:require:` in sidekiq.yml goes before it.
    pub is_implied: bool,
    pub ruby: PathBuf,
    pub gemfile: Option<PathBuf>,
}

/// How many jobs a pool runs at once.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Concurrency {
    Unset,
    Fixed(u32),
    /// A pool has `max` threads, and uses as many of them as its jobs call for.
    Auto {
        min: u32,
        max: u32,
    },
    /// The old formula of sidekiq-cluster: a thread for each queue, plus one. A `max` of 0 is no limit.
    PerQueue {
        min: u32,
        max: u32,
    },
}

impl Concurrency {
    pub const DEFAULT: u32 = 20;
    pub const MAX: u32 = 10_000;
    pub(crate) const AUTO_MIN: u32 = 5;
    pub(crate) const AUTO_MAX: u32 = 50;

    /// Set if the number of threads in use changes.
    pub fn least(self) -> Option<u32> {
        if let Self::Auto { min, .. } = self { Some(min) } else { None }
    }

    /// The threads for a group that lists this many queues, repeats included.
    pub fn threads(self, queues: usize) -> u32 {
        match self {
            Self::Unset => Self::DEFAULT,
            Self::Fixed(threads) | Self::Auto { max: threads, .. } => threads,
            Self::PerQueue { min, max } => {
                let wanted = u32::try_from(queues + 1).unwrap_or(u32::MAX).min(Self::MAX);
                let most = if max > 0 { max } else { wanted };
                wanted.clamp(min.min(most), most)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_formula_agrees_with_upstream() {
        let cases = [
            (2, 0, 0, 3),
            (2, 0, 9, 3),
            (2, 1, 4, 3),
            (2, 4, 5, 4),
            (5, 2, 3, 3),
            (2, 1, 1, 1),
            (0, 3, 3, 3),
            (1, 4, 3, 3),
        ];
        for (queues, min, max, threads) in cases {
            assert_eq!(Concurrency::PerQueue { min, max }.threads(queues), threads);
        }
    }
}
