//! The command line as typed. Nothing here has a default: [`resolve`](crate::resolve) supplies those.
//!
//! A flag may be abbreviated. Aliases of a few letters keep the abbreviations that a later flag would make ambiguous.

use std::path::PathBuf;

use clap::Args;

use crate::{Format, Level, Processes, Replace, Seconds, Threads};

/// Every flag that bears on the settings.
#[derive(Args, Clone, Debug, Default)]
pub struct Flags {
    #[command(flatten)]
    pub daemon: DaemonFlags,
    #[command(flatten)]
    pub app: AppFlags,
    #[command(flatten)]
    pub redis: RedisFlags,
    /// Not a flag: the workers that this binary was built with.
    #[arg(skip)]
    pub rust_workers: Vec<crate::RustWorker>,
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Application")]
pub struct AppFlags {
    /// Settings in gitlab.rb's syntax [default: $POSSE_CONFIG]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A Rails root, or one Ruby file [default: the working directory, if it is a Rails root]
    #[arg(short, long, value_name = "PATH")]
    pub require: Option<PathBuf>,
    /// The application's environment [default: $RAILS_ENV, else development]
    #[arg(short, long, value_name = "ENV")]
    pub environment: Option<String>,
    /// all_queues.yml; may be repeated [default: GitLab's under --require, else ./all_queues.yml]
    #[arg(long, value_name = "FILE")]
    pub catalog: Vec<PathBuf>,
    /// The Ruby interpreter; the app's Gemfile is used if it has one [default: ruby]
    #[arg(long, value_name = "PATH")]
    pub ruby: Option<PathBuf>,
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Redis")]
pub struct RedisFlags {
    /// redis://, rediss:// or unix:// [default: the app's own setting, else $REDIS_URL, else localhost]
    #[arg(long, value_name = "URL")]
    pub redis_url: Option<String>,
    /// Use a private, durable Redis in DIR, which `run` starts and stops
    #[arg(long, value_name = "DIR", conflicts_with = "redis_url")]
    pub embedded_redis: Option<PathBuf>,
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Queues and threads")]
pub struct DaemonFlags {
    /// One pool each: queue names joined by commas, a query with --queue-selector, or * for all
    #[arg(value_name = "GROUP")]
    pub groups: Vec<String>,
    /// Read each group as a worker matching query
    #[arg(long, aliases = ["experimental-queue-selector", "q", "qu", "que", "queu"])]
    pub queue_selector: bool,
    /// Work every known queue except those in the group
    #[arg(short, long, alias = "n")]
    pub negate: bool,
    /// Run each group this many times; auto shares out the CPUs that a container's limit allows [default: 1]
    #[arg(long, value_name = "N|auto")]
    pub processes: Option<Processes>,
    /// Threads in each pool, or `auto` to follow the jobs [default: 20]
    #[arg(short, long, value_name = "N|auto")]
    pub concurrency: Option<Threads>,
    /// The most threads under -c auto [default: 50]. Without -c: a thread for each queue, plus one, up to N (0 is no limit)
    #[arg(short, long, value_name = "N")]
    pub max_concurrency: Option<u32>,
    /// The fewest threads under -c auto [default: 5]. Without -c: a thread for each queue, plus one, and at least N
    #[arg(long, value_name = "N")]
    pub min_concurrency: Option<u32>,

    /// Sidekiq's own settings file [default: config/sidekiq.yml]
    #[arg(short = 'C', long, value_name = "FILE", help_heading = "Sidekiq")]
    pub sidekiq_config: Option<PathBuf>,
    /// Without groups: a queue, as Sidekiq takes it; may be repeated
    #[arg(
        short = 'q',
        long = "queue",
        value_name = "NAME[,WEIGHT]",
        conflicts_with = "groups",
        help_heading = "Sidekiq"
    )]
    pub sidekiq_queues: Vec<String>,
    /// The tag that the Busy page shows
    #[arg(short = 'g', long, help_heading = "Sidekiq")]
    pub tag: Option<String>,
    /// Start although this gem, which changes Sidekiq's server, will have no effect; may be repeated
    #[arg(long, value_name = "NAME", help_heading = "Sidekiq")]
    pub ignore_gem: Vec<String>,
    /// Supervise plain Sidekiq processes, as sidekiq-cluster does, without Posse's guarantees
    #[arg(long, help_heading = "Sidekiq")]
    pub stock_sidekiq: bool,

    /// How long running jobs get to finish at a stop [default: 25]
    #[arg(short, long, alias = "shutdown-timeout", value_name = "SECONDS", help_heading = "Supervision")]
    pub timeout: Option<Seconds>,
    /// The longest wait before a dead pool or runner is replaced [default: 5]
    #[arg(short, long, value_name = "SECONDS", help_heading = "Supervision")]
    pub interval: Option<Seconds>,
    /// Write the supervisor's process id to this file
    #[arg(short = 'P', long, value_name = "FILE", help_heading = "Supervision")]
    pub pidfile: Option<PathBuf>,
    /// Load the app once, and fork every runner from it
    #[arg(long, alias = "pr", conflicts_with = "stock_sidekiq", help_heading = "Supervision")]
    pub preload: bool,
    /// Take every job through Sidekiq's own processor, which is slower for very short jobs
    #[arg(long, help_heading = "Supervision")]
    pub no_shortcut: bool,
    /// Whether a new copy of the app may load beside the old one [default: auto]
    #[arg(long, value_name = "HOW", help_heading = "Supervision")]
    pub replace: Option<Replace>,
    /// How long the app may take to load [default: 300]
    #[arg(long, value_name = "SECONDS", help_heading = "Supervision")]
    pub boot_timeout: Option<Seconds>,

    /// The silence after which a pool's jobs are recovered [default: 30]
    #[arg(long, value_name = "SECONDS", help_heading = "Limits")]
    pub lease: Option<Seconds>,
    /// Fail a job that runs longer, and replace its runner [default: no limit]
    #[arg(long, value_name = "SECONDS", help_heading = "Limits")]
    pub job_timeout: Option<Seconds>,
    /// Drain and replace a runner that holds more memory [default: no limit]
    #[arg(long, value_name = "MIB", help_heading = "Limits")]
    pub max_rss: Option<u32>,
    /// The most copies of the app in a pool, while old runners finish their jobs [default: 3]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub max_app_copies: Option<u32>,
    /// Kill a runner whose jobs keep it from answering for this long; 0 is never [default: 60]
    #[arg(long, value_name = "SECONDS", help_heading = "Limits")]
    pub freeze_timeout: Option<Seconds>,
    /// The largest payload, and the most that its arguments may inflate to [default: 256]
    #[arg(long, value_name = "MIB", help_heading = "Limits")]
    pub max_job_size: Option<u32>,

    /// json, or text for people [default: json]
    #[arg(long, value_name = "FORMAT", help_heading = "Logs")]
    pub log_format: Option<Format>,
    /// debug, info, warn or error [default: info]
    #[arg(long, value_name = "LEVEL", help_heading = "Logs")]
    pub log_level: Option<Level>,
    /// The same as --log-level debug
    #[arg(short, long, help_heading = "Logs")]
    pub verbose: bool,
    /// Write no start, done or fail lines, for an app that logs its jobs itself
    #[arg(long, help_heading = "Logs")]
    pub no_log_jobs: bool,
    /// A file, stdout or stderr, as PATH[,FORMAT][,LEVEL]; may be repeated [default: stdout]
    #[arg(long, alias = "logfile", short_alias = 'L', value_name = "DESTINATION", help_heading = "Logs")]
    pub log_file: Vec<String>,

    /// Serve /metrics here; a bare port is on loopback
    #[arg(long, value_name = "HOST:PORT", help_heading = "Monitoring")]
    pub metrics_address: Option<String>,
    /// Serve /liveness and /readiness here; a bare port is on loopback
    #[arg(long, value_name = "HOST:PORT", help_heading = "Monitoring")]
    pub health_address: Option<String>,

    #[command(flatten)]
    pub web: WebFlags,
}

#[derive(Args, Clone, Debug, Default)]
pub struct WebFlags {
    /// Serve the dashboard here; a bare port is on loopback
    #[arg(long, value_name = "HOST:PORT", help_heading = "Monitoring")]
    pub web_address: Option<String>,

    /// Let the dashboard change nothing
    #[arg(long, help_heading = "Monitoring")]
    pub web_read_only: bool,
}
