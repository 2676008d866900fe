//! Where in Redis a job can be.

use std::fmt;
use std::sync::Arc;

use posse_catalog::QueueName;
use posse_job::batch::{Progress, Tally};
use posse_job::due::Push;
use posse_job::key::KeyId;
use posse_job::report::{Ended, Report};
use posse_job::suspect::Isolation;
use posse_job::unique::{Lock, Unique};
use posse_job::{Job, Timestamp};
use serde::{Deserialize, Serialize};

/// Sidekiq's sorted sets of jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Set {
    Schedule,
    Retry,
    Dead,
}

/// Where jobs of one class and queue wait once they have left the queue and cannot start. The reason may be a pause, a
/// limit, fair order, a throttle or a record of crashes. A waitlist is a set of [`Lane`]s, often only one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Waitlist {
    pub queue: QueueName,
    pub class: Arc<str>,
    pub isolation: Isolation,
}

/// A waitlist's jobs that have one key. The lanes of a waitlist take turns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane {
    pub list: Waitlist,
    pub key: KeyId,
}

/// Where a pool asks for jobs, or took one from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    Queue(QueueName),
    /// Whichever of its lanes has the next turn. The jobs then come from a [`Lane`](Self::Lane).
    Waitlist(Waitlist),
    Lane(Lane),
    Due(Set),
}

/// Where a job is to go.
#[derive(Clone, Debug)]
pub enum Place {
    /// Behind the others, as when it is pushed.
    Back(QueueName),
    /// Ahead of the others, as when it is handed back.
    Front(QueueName),
    Lane(Lane, End),
    /// Into a sorted set, with this score.
    At(Set, f64),
    /// Nowhere, but that a pool will log it as cancelled.
    Cancelled,
    /// Into the dead set, which is then trimmed.
    Dead,
    /// Out of the queue or lane that has this key for a moment, while a command edits it.
    Aside(String),
    Nowhere,
}

/// One end of a lane. Jobs leave from the front.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Front,
    Back,
}

/// A destination, and the payload to store there. `None` keeps the bytes that Redis has.
#[derive(Clone, Debug)]
pub struct Put {
    pub place: Place,
    pub job: Option<Job>,
    pub locking: Option<Locking>,
    /// What the move means to the job's batch.
    pub tally: Option<Box<Tally>>,
    /// What the app is to be told.
    pub report: Option<Box<Report>>,
}

/// What a move does with a unique job's lock.
#[derive(Clone, Debug)]
pub enum Locking {
    /// If a twin has it, the job is dropped.
    Take(Lock),
    Release(Lock),
}

/// How a move went. If it is `Gone`, `Blocked` or `BrokenQueue`, nothing changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Moved {
    Done,
    /// The job was not where it had been seen.
    Gone,
    /// Redis refuses the destination, for this reason.
    Blocked(String),
    /// The same, where the destination is a queue whose key is not a list.
    BrokenQueue(String),
    /// It was dropped, because the twin with this jid has the lock.
    Duplicate(String),
}

/// How much Sidekiq's dead set keeps.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeadLimits {
    pub max_jobs: i64,
    pub max_seconds: i64,
}

impl Set {
    pub const ALL: [Self; 3] = [Self::Schedule, Self::Retry, Self::Dead];

    pub fn key(self) -> &'static str {
        ["schedule", "retry", "dead"][self as usize]
    }
}

impl Waitlist {
    /// In place of a class, for the lanes that all the classes of a queue share.
    pub const ANY_CLASS: &str = "*";
    /// The same, before the name of a sidekiq-throttled strategy, for the classes that share that.
    pub const THROTTLED: &str = "throttled:";
    const MAX_CLASS_BYTES: usize = 500;

    /// Whether its jobs may be of several classes.
    pub fn is_shared(&self) -> bool {
        *self.class == *Self::ANY_CLASS || self.class.starts_with(Self::THROTTLED)
    }

    pub fn new(class: &str, queue: QueueName, isolation: Isolation) -> Self {
        Self { class: class[..class.floor_char_boundary(Self::MAX_CLASS_BYTES)].into(), queue, isolation }
    }

    /// The lane of the jobs whose keys have not been read.
    pub fn unsorted(self) -> Lane {
        Lane { list: self, key: KeyId::UNSORTED }
    }
}

impl Source {
    /// Where a job from here goes if it is handed back.
    pub fn home(&self, now: Timestamp) -> Place {
        match self {
            Self::Queue(queue) => Place::Front(queue.clone()),
            Self::Waitlist(list) => Place::Lane(list.clone().unsorted(), End::Front),
            Self::Lane(lane) => Place::Lane(lane.clone(), End::Front),
            Self::Due(set) => Place::At(*set, now.as_secs_f64()),
        }
    }

    pub fn queue(&self) -> Option<&QueueName> {
        match self {
            Self::Queue(queue) => Some(queue),
            _ => self.waitlist().map(|list| &list.queue),
        }
    }

    pub fn waitlist(&self) -> Option<&Waitlist> {
        match self {
            Self::Waitlist(list) | Self::Lane(Lane { list, .. }) => Some(list),
            Self::Queue(_) | Self::Due(_) => None,
        }
    }

    pub fn lane(&self) -> Option<&Lane> {
        if let Self::Lane(lane) = self { Some(lane) } else { None }
    }

    /// What to ask for a job that is here.
    pub fn to_ask(&self) -> Self {
        self.lane().map_or_else(|| self.clone(), |lane| Self::Waitlist(lane.list.clone()))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue(queue) => write!(f, "the queue {queue}"),
            Self::Waitlist(list) => write!(f, "the waitlist of {} in {}", list.class, list.queue),
            Self::Lane(Lane { list, key }) => write!(f, "the lane #{key} of {} in {}", list.class, list.queue),
            Self::Due(set) => write!(f, "the set {}", set.key()),
        }
    }
}

impl Place {
    pub fn with(self, job: Job) -> Put {
        self.with_any(Some(job))
    }

    pub fn unchanged(self) -> Put {
        self.with_any(None)
    }

    pub fn with_any(self, job: Option<Job>) -> Put {
        Put { place: self, job, locking: None, tally: None, report: None }
    }
}

impl Put {
    pub fn push(push: Push, now: Timestamp) -> Self {
        let locking = Unique::lock_for(&push, now).map(Locking::Take);
        let (place, job) = match push {
            Push::Now(queue, job) => (Place::Back(queue), job),
            Push::At(at, job) => (Place::At(Set::Schedule, at.as_secs_f64()), job),
        };
        let tally = Tally::of(&job, Progress::Requeued).map(Box::new);
        Self { place, job: Some(job), locking, tally, report: None }
    }

    /// Gives up a stored job, with its lock and its part in a batch. `job` is `None` if it cannot be read.
    pub fn removal(outcome: Ended, job: Option<&Job>) -> Self {
        Self {
            place: if outcome == Ended::Cancelled { Place::Cancelled } else { Place::Nowhere },
            job: None,
            locking: job.and_then(|job| Some(Locking::Release(Unique::of(job)?.lock(job)))),
            tally: job.and_then(|job| Tally::of(job, Progress::Cancelled)).map(Box::new),
            report: job.map(|job| Box::new(Report::of(job, outcome))),
        }
    }
}

impl Default for DeadLimits {
    fn default() -> Self {
        Self { max_jobs: 10_000, max_seconds: 180 * 86_400 }
    }
}
