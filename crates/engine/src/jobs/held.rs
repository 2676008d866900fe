//! One held job, and how far it has come.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::batch::Tally;
use posse_job::retry::{Failure, Step};
use posse_job::suspect::{Isolation, Suspect};
use posse_job::unique::{Lock, Unique, Until};
use posse_job::{Job, Timestamp, Unreadable};
use posse_protocol::exchange::{Cancellation, Hold, Unlock};
use posse_protocol::runner::Kind;
use posse_protocol::{Counter, Moment, Put, RunnerId, Subject, Waitlist};

use crate::context::Context;

pub(crate) struct Held {
    pub hold: Hold,
    pub capsule: usize,
    /// As it was fetched, so still compressed. It is empty if the payload is `unreadable`.
    pub job: Job,
    pub unreadable: Option<Bytes>,
    pub kind: Kind,
    pub unique: Option<Box<Unique>>,
    /// The limits that it has a slot under.
    pub counters: Vec<Counter>,
    /// Whether sidekiq-throttled has yet to let it start.
    pub needs_admission: bool,
    /// Whether its lane gives no further job until the pool has sent a verdict on this one.
    pub owes_verdict: bool,
    /// How long its run took, once that is known, and how much of that its lane has been charged.
    pub took: Duration,
    pub charged: Duration,
    /// Set once a runner has started it.
    pub started_at: Option<Timestamp>,
    /// Sidekiq's id for that runner's thread.
    pub thread: u64,
    /// A failure that the pool has seen and logged, of which the class's hooks are still to hear.
    pub logged_failure: Option<Box<Failure>>,
    pub overdue: Option<Box<Overdue>>,
    /// Whether it is going back because it did not start in time.
    pub is_late: bool,
    /// Whether it has expired, and goes to a runner only for the app's middleware to see it.
    pub is_expired: bool,
    pub is_cancelled: bool,
    /// When its run was asked to stop for that reason.
    pub asked_at: Option<Moment>,
    /// When it fell due, if it is from a set.
    pub due_at: Option<Timestamp>,
    /// What Redis must do with it, from [`Stage::Settling`] on. `None` is only to forget it.
    pub settlement: Option<Box<Settlement>>,

    // The table's indices depend on these, so only it changes them.
    pub(super) stage: Stage,
    pub(super) since: Moment,
    pub(super) runner: Option<RunnerId>,
    pub(super) isolation: Isolation,
    pub(super) jid: Option<u64>,
}

#[derive(Debug)]
pub(crate) enum Stage {
    /// Its key is being read, or that of a job before it in its queue.
    Sorting,
    /// In line for a thread.
    Waiting,
    /// Waiting for a runner to itself.
    Isolating,
    /// Waiting for the end of a run with the same jid.
    SameJid,
    /// It has a thread, and sidekiq-throttled is being asked whether it may start.
    Asking,
    /// It has a thread, and Redis must first release its lock.
    Unlocking,
    Inflating,
    /// With `is_ahead`, its runner had no free thread.
    Sent {
        start_by: Moment,
        is_ahead: bool,
    },
    Running,
    /// It has failed, and its class has been asked this.
    Failing(Box<Step>),
    /// It was cut short. It is handed back when its runner, with any subprocess, is gone.
    Interrupted,
    /// It is due, and passing through the app's client middleware. That takes no thread.
    Due,
    /// Redis has yet to confirm its outcome.
    Settling,
    /// Redis refuses its outcome.
    Blocked,
    /// Its outcome is stored, and its thread is running the death and error handlers.
    Closing,
}

/// A job that is past its time limit or cancelled, and still has its thread.
pub(crate) struct Overdue {
    pub failure: Failure,
    pub since: Moment,
    /// Whether it has gone on in spite of being told to stop.
    pub is_stuck: bool,
    /// Whether its backtrace has been logged.
    pub is_traced: bool,
}

#[derive(Default)]
pub(crate) struct Settlement {
    pub put: Option<Put>,
    pub unlock: Option<Unlock>,
    /// The lock of a job that is to run again, whose TTL starts afresh.
    pub renewal: Option<Lock>,
    pub tally: Option<Tally>,
    pub answer: Option<Cancellation>,
    /// Set while its thread waits to hear that the outcome is stored, with the job for the death handlers if any.
    pub close: Option<Option<Job>>,
    /// The number of the exchange that stored it.
    pub stored_in: u64,
}

impl Settlement {
    pub fn is_empty(&self) -> bool {
        let Self { put, unlock, renewal, tally, answer, close, stored_in: _ } = self;
        put.is_none() && unlock.is_none() && renewal.is_none() && tally.is_none() && answer.is_none() && close.is_none()
    }
}

impl Held {
    pub fn new(cx: &Context<'_>, hold: Hold, capsule: usize, job: Job) -> Self {
        let jid = job.jid();
        let jid = (!jid.is_empty()).then(|| {
            let mut hasher = DefaultHasher::new();
            jid.hash(&mut hasher);
            hasher.finish()
        });
        Self {
            kind: cx.config.kind_of(&job.class()),
            unique: Unique::of(&job).map(Box::new),
            isolation: Suspect::of(&job).map_or(Isolation::None, |suspect| suspect.isolation()),
            hold,
            capsule,
            job,
            jid,
            unreadable: None,
            counters: Vec::new(),
            needs_admission: false,
            owes_verdict: false,
            took: Duration::ZERO,
            charged: Duration::ZERO,
            started_at: None,
            thread: 0,
            logged_failure: None,
            overdue: None,
            is_late: false,
            is_expired: false,
            is_cancelled: false,
            asked_at: None,
            due_at: None,
            settlement: None,
            stage: Stage::Waiting,
            since: cx.now,
            runner: None,
        }
    }

    pub fn fetched(cx: &Context<'_>, hold: Hold, capsule: usize, payload: Result<Job, (Unreadable, Bytes)>) -> Self {
        match payload {
            Ok(job) => Self::new(cx, hold, capsule, job),
            Err((_, bytes)) => Self { unreadable: Some(bytes), ..Self::new(cx, hold, capsule, Job::empty()) },
        }
    }

    pub fn stage(&self) -> &Stage {
        &self.stage
    }

    /// When it entered its stage.
    pub fn since(&self) -> Moment {
        self.since
    }

    pub fn runner(&self) -> Option<RunnerId> {
        self.runner
    }

    /// How far it is being kept from others. That ends with its probation.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    pub fn queue(&self) -> QueueName {
        self.hold.source.queue().cloned().unwrap_or_else(|| self.job.queue())
    }

    /// The lock that the job has until it has ended for good.
    pub fn lock_during_run(&self) -> Option<Lock> {
        let unique = self.unique.as_ref().filter(|unique| unique.rules.until == Until::Executed)?;
        Some(unique.lock(&self.job))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.stage, Stage::Running)
    }

    pub fn is_in_line(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Isolating)
    }

    /// Whether it came from a list that is asked only for as many jobs as there are free threads.
    pub fn is_rationed(&self) -> bool {
        let is_of_class = |counter: &Counter| counter.key.is_none() && matches!(counter.subject, Subject::Class(_));
        let is_rationed = |list: &Waitlist| list.isolation > Isolation::None || self.counters.iter().any(is_of_class);
        self.hold.source.waitlist().is_some_and(is_rationed)
    }

    /// Whether it has, or is queued for, a thread of its runner.
    pub fn has_thread(&self) -> bool {
        self.runner.is_some() && !matches!(self.stage, Stage::Due | Stage::Interrupted)
    }

    /// Whether its runner is executing the app's code for it, so that it could be the cause of a crash.
    pub fn is_executing(&self) -> bool {
        use Stage::{Closing, Due, Failing, Interrupted, Running};
        matches!(self.stage, Running | Failing(_) | Interrupted | Due | Closing)
    }

    /// Whether its `perform`, or a subprocess of that, may be running.
    pub(super) fn claims_jid(&self) -> bool {
        use Stage::{Asking, Inflating, Interrupted, Running, Sent, Unlocking};
        matches!(self.stage, Asking | Unlocking | Inflating | Sent { .. } | Running | Interrupted)
    }
}
