//! What a pool and a runner say to each other.
//!
//! ```text
//! Boot → Booted | Refused      Start → Ready | Refused
//! a Task → Started → Ended
//!                      └ failed, with hooks: (RetryIn | Exhausted → Answered)*, then Close → Released
//! Ping → Pong      Quiet      Shutdown → ShutDown      Interrupt      Exit
//! ```

use posse_catalog::QueueName;
use posse_config::{Level, Redis};
use posse_job::retry::{Answer, Failure};
use posse_job::{Changes, Job};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::hosted::Hosted;
use crate::ids::{Identity, JobId};
use crate::moment::Moment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Ruby,
    /// Rust workers and commands.
    Native,
}

/// A job to run.
#[derive(Debug)]
pub struct Task {
    pub id: JobId,
    /// Whose threads are to run it.
    pub capsule: usize,
    pub queue: QueueName,
    /// Inflated, if it was compressed.
    pub job: Job,
    /// Past this the pool takes the job back, so it must not start.
    ///
    /// The runner writes `Started` and *then* reads the clock; the pool reads the clock and *then* what it wrote. So the
    /// pool sees the start, or the runner sees that it is late.
    pub start_by: Moment,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Load the application.
    Boot(Box<Boot>),
    /// The same for the native runner, which has nothing to load.
    Native(Box<posse_config::Settings>),
    /// Load the application, say `Ready`, and fork runners for whoever connects to the socket of this name.
    Mold {
        boot: Box<Boot>,
        name: String,
    },
    /// Run a plain Sidekiq server instead, which says `Booted` after its start-up hooks and then waits for `Start`.
    Stock(Box<Boot>),
    /// Load the application with these Sidekiq arguments, and only list its job classes.
    List(Vec<String>),
    /// The same, but only say `Booted`, with these classes.
    Describe {
        arguments: Vec<String>,
        classes: Vec<String>,
    },
    /// Where the runner's journal is. It works without one if it cannot open that.
    Journal(std::path::PathBuf),
    /// Fire the start-up hooks and start the threads. Ruby knows how many; the native runner starts `threads`.
    Start {
        threads: usize,
        launch: Launch,
    },
    /// Fail a job without running it, so that its class's hooks hear of a failure that the pool has seen.
    Fail {
        id: JobId,
        capsule: usize,
        start_by: Moment,
        queue: QueueName,
        job: String,
        failure: Failure,
    },
    RetryIn {
        id: JobId,
        job: String,
        count: i64,
    },
    Exhausted {
        id: JobId,
        job: String,
    },
    /// The job's fate is stored. Call the death handlers with `dead_job`, if it is set, and then the error handlers.
    Close {
        id: JobId,
        dead_job: Option<String>,
    },
    /// Pass a due job through the client middleware.
    Prepare {
        id: JobId,
        job: String,
    },
    /// Say which of sidekiq-throttled's counts this job belongs to.
    Classify {
        id: JobId,
        job: String,
    },
    /// Ask sidekiq-throttled whether this job may start now.
    Admit {
        id: JobId,
        queue: QueueName,
        job: String,
    },
    /// This job is cancelled. Ask it to stop by itself.
    Cancel {
        id: JobId,
    },
    /// Stop this job with this error. Its thread is not used again.
    Abort {
        id: JobId,
        failure: Failure,
    },
    /// Begin to tell the app of the jobs that Posse ends or holds back, if the runner does not do so already.
    ReadReports,
    Ping,
    /// Say where each running job is.
    Backtraces,
    /// Raise this signal in the runner, if the app has a handler for it.
    Signal(AppSignal),
    /// No more jobs will come, and those that can stop early should.
    Quiet,
    /// Fire the shutdown hooks.
    Shutdown,
    /// Time is up: cut the running jobs short.
    Interrupt,
    Exit,
}

/// A signal that sidekiq-cluster passes on to the app, and that means something else to Posse's supervisor.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum AppSignal {
    Hup,
    Usr1,
    Usr2,
}

/// How much of a Sidekiq server's start the app goes through.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Launch {
    Full,
    /// Its start-up hooks fire and its launcher runs, but Sidekiq's poller does not.
    Trial,
    WithoutHooks,
}

/// What a runner needs in order to load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Boot {
    /// Sidekiq's own command line, which its own parser reads along with sidekiq.yml.
    pub arguments: Vec<String>,
    /// The queues and threads to use if neither the arguments nor sidekiq.yml name any.
    pub fallback_queues: Vec<QueueName>,
    pub fallback_concurrency: u32,
    /// Set under `-c auto`. The app's database pool may then lower the second, as far as the first.
    pub thread_bounds: Option<(u32, u32)>,
    pub number: usize,
    /// The Redis that the operator named.
    pub redis: Option<Redis>,
    pub identity: Identity,
    pub log_level: Level,
    pub ignored_gems: Vec<String>,
    /// Whether the supervisor answers health checks, so that the app must not try to.
    pub serves_health: bool,
    pub schedule: Vec<Scheduled>,
    /// Whether the copy that this one replaces still lives, so that a port which is in use is that one's.
    pub has_predecessor: bool,
    /// That copy's [`Hosted::busy_ports`].
    pub busy_ports: Vec<String>,
    /// Whether the settings hold any class back.
    pub has_limits: bool,
    pub logs_jobs: bool,
    /// Whether jobs may go straight to the app's middleware, past Sidekiq's processor.
    pub takes_shortcut: bool,
    /// Whether Sidekiq itself is to run the app, so that its patches are of no concern.
    pub is_stock: bool,
    pub terminal: Option<Terminal>,
}

/// The terminal in whose foreground the daemon runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terminal {
    pub path: std::path::PathBuf,
    /// Whether the app's standard output goes straight there, and not into the log.
    pub takes_output: bool,
}

/// What Ruby is told of a recurring job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scheduled {
    pub name: String,
    pub class: String,
    pub args: Vec<Value>,
    pub is_native: bool,
    /// Whether its cron names hours or days, and no time zone.
    pub follows_host_zone: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Booted(Box<Hosted>),
    Listed(Vec<posse_catalog::Entry>),
    /// The runner cannot work, and will exit.
    Refused(Box<Failure>),
    Ready(Box<Hosted>),
    /// With Sidekiq's id for the thread, as a number; 0 if there is none.
    Started(JobId, u64),
    /// Sent when a class is first seen.
    Described {
        class: String,
        loggable_arguments: Vec<usize>,
    },
    Ended(Ended),
    Answered {
        id: JobId,
        answer: Box<Answer>,
    },
    /// The thread of a failed job is free again.
    Released(JobId),
    /// `None` if the middleware cancelled the push.
    Prepared {
        id: JobId,
        changes: Option<Box<Changes>>,
    },
    /// `None` if its class is not throttled.
    Classified {
        id: JobId,
        throttle: Option<Throttle>,
    },
    Admitted {
        id: JobId,
        admission: Admission,
    },
    /// The app now wants these queues worked too, after the others.
    FoundQueues(Vec<QueueName>),
    Backtraces(Vec<(JobId, Vec<String>)>),
    /// The app wrote to its logger, from the thread of this job if there is one.
    Logged {
        id: Option<JobId>,
        level: Level,
        message: String,
        fields: Fields,
        /// Set if the app's own logger would have printed the line there.
        #[serde(default)]
        stream: Option<String>,
    },
    /// The same, where the app's own formatter has made the line a JSON object.
    Wrote {
        id: Option<JobId>,
        level: Level,
        fields: Fields,
        /// Whether that formatter is GitLab's, which filters arguments.
        is_filtered: bool,
    },
    /// A job that the app pushed was dropped.
    Deduplicated(Box<posse_job::unique::Dropped>),
    Pong,
    /// The shutdown hooks have finished.
    ShutDown,
    /// Somebody signalled the runner itself to stop, as in-process memory killers do.
    Leaving,
    /// The same for TSTP, or the app has quieted Sidekiq's launcher.
    Quieted,
    /// The same for TTIN.
    Inspected,
    /// The ports and locks that the runner has, which no second copy could. It comes just before `Booted`, `Ready` and
    /// `ShutDown`.
    #[serde(skip)]
    Claims(Vec<String>),
    /// Whatever the runner wrote before this moment has been reported.
    #[serde(skip)]
    Synced(Moment),
    /// The runner and all its subprocesses are gone. This says how it ended, and is its last event.
    #[serde(skip)]
    Exited(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Throttle {
    /// The name under which its rules are registered.
    pub strategy: String,
    /// What its rules' `key_suffix` gives; empty if they have none.
    pub key: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Admission {
    Granted,
    /// Its class has no rules.
    Needless,
    Refused {
        /// How long until it is worth asking again. `None` if that depends on a running job.
        seconds: Option<f64>,
        /// Whether any other job of its strategy would be refused too.
        is_for_all: bool,
    },
    /// It is refused, and its rules send such jobs to this queue.
    Diverted(QueueName),
}

/// Log fields that the app chose.
pub type Fields = Box<Map<String, Value>>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Ended {
    pub id: JobId,
    pub ending: Ending,
    pub micros: u64,
    pub cpu_micros: Option<u64>,
    pub fields: Option<Fields>,
}

/// How a run ended.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Done,
    /// It has pushed its own continuation, which has the same jid.
    Continued,
    /// With `has_hooks`, the thread waits for questions and for [`Order::Close`].
    Failed {
        failure: Box<Failure>,
        has_hooks: bool,
        /// What a patch to Sidekiq's retries has done to the payload.
        #[serde(default)]
        changes: Option<Box<Changes>>,
    },
    /// It failed, and has dealt with that itself.
    Skipped(Box<Failure>),
    /// It was cut short by [`Order::Interrupt`], or stopped because it was asked to.
    Interrupted,
    /// It ended early after [`Order::Cancel`], or was marked as expired and has only been shown to the middleware.
    Cancelled,
    /// It never ran, because [`Task::start_by`] had passed.
    Declined,
    /// It never ran, because the runner's JSON parser refuses what ours accepts.
    Unreadable,
}

impl Order {
    pub fn close(id: JobId, dead_job: Option<&Job>) -> Self {
        Self::Close { id, dead_job: dead_job.map(|job| job.as_str().to_owned()) }
    }
}
