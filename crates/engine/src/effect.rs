//! Everything that an engine can ask for. Effects must be carried out in order.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::Redis;
use posse_job::retry::Failure;
use posse_job::{Job, Timestamp};
use posse_protocol::beat::Beat;
use posse_protocol::exchange::Request;
use posse_protocol::pool::Notice;
use posse_protocol::runner::{Event, Fields, Kind, Order, Task};
use posse_protocol::{Identity, JobId, RunnerId, Source, Target};

use crate::boot::Setup;

#[derive(Debug)]
pub enum Effect {
    /// Finds out whether a pool could work on this Redis.
    TryRedis(Redis),
    /// The boot is over. No request, beat or run comes before this.
    Begin(Box<Setup>),

    /// There is one at a time.
    Request(Request),
    /// There is one at a time, and it must not wait behind a request.
    Beat(Box<Beat>),
    /// Returns the jobs of these pools, whose leases have lapsed, and any that a dead command left aside.
    Recover {
        lapsed: Vec<Identity>,
        has_stray_jobs: bool,
    },

    /// If that fails, the runner has [`Exited`](Event::Exited).
    Launch(RunnerId, Kind),
    Task(RunnerId, Task),
    Order(RunnerId, Order),
    /// Asks for an [`Event::Synced`], which comes even if the runner is frozen.
    Sync(RunnerId),
    /// With all its subprocesses.
    Kill(RunnerId),
    Inflate(JobId, Job),

    Run(JobId, Run),
    Note(Note),
    /// An event that is only for the log, with the job that it is about.
    Relay(Event, Option<(Job, QueueName)>),

    /// For the supervisor.
    Notify(Notice),
    /// It is the last effect.
    Exit(Exit),
}

/// The course of a run, for the log and the metrics. Each start is followed by one of the last four.
#[derive(Debug)]
pub enum Run {
    Started {
        job: Job,
        queue: QueueName,
        at: Timestamp,
        /// Sidekiq's id for the thread, as a number; 0 if there is none.
        thread: u64,
    },
    Traced {
        took: Duration,
        backtrace: Vec<String>,
    },
    Ended {
        took: Duration,
        cpu: Option<Duration>,
        failure: Option<Box<Failure>>,
        fields: Option<Fields>,
    },
    /// It was cut short, and the job goes back to its queue.
    Interrupted {
        took: Duration,
        cause: String,
        is_crash: bool,
    },
    /// It never came to the job's own code, for this reason.
    Withdrawn(&'static str),
    /// The job is given up. `took` is set if it had started.
    Dropped {
        job: Job,
        queue: QueueName,
        why: Dropping,
        took: Option<Duration>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dropping {
    Cancelled,
    Expired,
}

/// Something that an operator should hear of.
#[derive(Debug)]
pub enum Note {
    /// A runner is being launched to replace another.
    Replacing(Reason),
    RunnerReady(RunnerId),
    /// It is gone, and has no further notes. `crash` says how it ended, if that was not asked for.
    RunnerGone {
        runner: RunnerId,
        crash: Option<String>,
        is_replaced: bool,
    },
    RunnerRefused(Box<Failure>),
    BootTimedOut(RunnerId),
    HooksTimedOut(RunnerId),
    Silent(RunnerId),
    Answering(RunnerId),
    Frozen(RunnerId, Duration),
    /// It answers, but starts no job.
    Stalled(RunnerId),
    OverMemory {
        runner: RunnerId,
        bytes: u64,
        limit: u64,
        running: Vec<Job>,
    },
    /// Its jobs are being cut short, for this reason.
    Interrupting {
        runner: RunnerId,
        count: usize,
        cause: String,
        is_stop: bool,
    },
    /// It must go within this time, to make room for another.
    Evicting(RunnerId, Duration),
    /// The app cannot run twice at once, for this reason, so its runners are replaced in sequence.
    InSequence(String),

    Overdue(Job, Duration),
    AskedToReload,
    /// A new runner has come with other queues or threads than the pool has.
    Outdated,
    QuietBeforeStart,
    /// The mold has ended or frozen, as this says.
    MoldLost(String),
    /// The plain Sidekiq of `--stock-sidekiq` has ended, as this says.
    StockEnded(String),
    /// It is stopping, and gives this many running jobs this long.
    AwaitingJobs(usize, Duration),
    /// It is cancelled, and has not stopped by itself.
    Unheeded(Job),
    Stuck(Job),
    StuckInHooks(Job),
    Isolating(Job),
    /// It goes to a waitlist with a lock of sidekiq-unique-jobs, whose reaper will not find it there.
    HiddenFromReaper(Job),
    /// The job is given up, and its death handlers are due. It is `kept` in `dead`, or not at all.
    Died {
        job: Job,
        queue: QueueName,
        is_kept: bool,
    },
    /// It was due, and is dropped.
    StoppedByMiddleware(Job),
    StuckInMiddleware(Job),
    SkipsMiddleware(Job),
    Unreadable(String),
    Oversized(usize),
    RunningJobs(usize),

    /// The pool now works these too, at the app's wish.
    FoundQueues(Vec<QueueName>),
    /// Redis is near its memory limit, so the pool sorts no queue ahead of its threads; or it does so again.
    Crowded,
    Uncrowded,
    /// A plain Sidekiq has begun to work this queue, so fair order gives way there.
    Shared(QueueName),
    Unshared(QueueName),
    Paused(Target),
    Resumed(Target),
    /// Redis refuses the pool's requests, for a reason that is no outage.
    Refused(String),
    Accepted,
    SourceAccepted(Source),
    BeatRefused(String),
    SourceRefused(Source, String),
    /// The job stays held, or else goes to `dead`.
    PlaceRefused {
        job: Job,
        cause: String,
        is_held: bool,
    },
    WritingBack(usize),
    Untracked,
    Orphaned,
    LeaseLost,
}

/// Why a runner is replaced.
#[derive(Clone, Debug)]
pub enum Reason {
    /// An exception of this class was raised in the job's thread, at its time limit or to cancel it.
    StoppedJob(Job, String),
    StuckJob,
    Memory,
    /// A suspect needs a runner to itself.
    Suspect,
    Stalled,
    Signalled,
    Frozen,
    /// It ended by itself, like this.
    Crash(String),
    /// The last attempt at a replacement did not become ready.
    FailedStart,
}

#[derive(Debug)]
pub struct Exit {
    /// Set if the pool never became ready.
    pub failure: Option<Box<Failure>>,
    /// Set if all its jobs are settled. It is then to be sent, and the pool removed from Redis.
    pub last_beat: Option<Box<Beat>>,
    /// Whether Redis may still hold jobs for it.
    pub leaves_jobs: bool,
}

impl Exit {
    /// The exit of a process that has never held a job.
    pub(crate) fn without_jobs(failure: Option<Box<Failure>>) -> Self {
        Self { failure, last_beat: None, leaves_jobs: false }
    }
}
