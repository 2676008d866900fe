//! What a pool asks of Redis in one step, and what comes of it. A [`Holder`](crate::Holder) carries it out.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::Limits;
use posse_job::{Job, Timestamp, Unreadable, unique::Lock};
use serde::{Deserialize, Serialize};

use crate::{Moved, Place, Put, Set, Ticket, Waitlist, keys};

/// A held job's number, unique within its pool. Later jobs have greater numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobId(pub u64);

/// Where a held job was taken from.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Queue(QueueName),
    Waitlist(Waitlist),
    Due(Set),
}

impl Source {
    /// Where the job goes if it is handed back.
    pub fn home(&self, id: JobId) -> Place {
        match self {
            Self::Queue(queue) => Place::Front(queue.clone()),
            Self::Waitlist(list) => Place::Waitlist(list.clone(), Ticket { taken_at: 0, id }),
            Self::Due(set) => Place::At(*set, Timestamp::now().as_secs_f64()),
        }
    }

    pub(crate) fn key(&self) -> String {
        match self {
            Self::Queue(queue) => keys::queue(queue),
            Self::Waitlist(list) => list.key(),
            Self::Due(set) => set.key().into(),
        }
    }

    pub(crate) fn from_key(key: &str) -> Option<Self> {
        let set = || Set::ALL.into_iter().find(|set| set.key() == key).map(Self::Due);
        keys::queue_name(key).map(Self::Queue).or_else(|| Waitlist::from_key(key).map(Self::Waitlist)).or_else(set)
    }

    /// A job's field in the hash of held jobs.
    pub(crate) fn field(&self, id: JobId) -> String {
        let mut number = itoa::Buffer::new();
        match self {
            Self::Queue(queue) => [number.format(id.0), ":queue:", queue].concat(),
            other => [number.format(id.0), ":", &other.key()].concat(),
        }
    }

    pub(crate) fn read_field(field: &str) -> Option<(JobId, Self)> {
        let (id, key) = field.split_once(':')?;
        Some((JobId(id.parse().ok()?), Self::from_key(key)?))
    }
}

pub type Payload = Result<Job, Unreadable>;

/// A job that the pool now holds.
#[derive(Debug)]
pub struct Taken {
    pub id: JobId,
    pub source: Source,
    pub payload: Payload,
}

/// A queue or waitlist to take from. What it leaves of its share passes to the next.
#[derive(Clone, Debug, PartialEq)]
pub struct Take {
    pub source: Source,
    pub share: usize,
    /// For a waitlist whose class is limited: the limits, and the most to take within them.
    pub limits: Option<(Limits, usize)>,
}

/// Releases a unique job's lock. If a twin was dropped meanwhile, the successor is pushed, and has the lock.
#[derive(Debug)]
pub struct Unlock {
    pub lock: Lock,
    pub successor: Option<(QueueName, Job)>,
}

/// Settling a job that the pool no longer holds does nothing.
#[derive(Debug, Default)]
pub struct Exchange {
    /// Jobs that are finished with.
    pub done: Vec<JobId>,
    /// Jobs to store elsewhere, or to rewrite.
    pub puts: Vec<(JobId, Put)>,
    pub unlocks: Vec<Unlock>,
    /// Jobs among the puts that were taken under a rate limit and never started, and so do not count against it.
    pub refunds: Vec<(JobId, Waitlist)>,
    pub takes: Vec<Take>,
    /// The version of the controls that the pool knows. If Redis has another, the takes are not made.
    pub controls: String,
    /// Whether to ask for [`News::Summons`].
    pub awaits_summons: bool,
    /// Whether to send one. Taking more than one job does that too.
    pub summons: bool,
    /// Taking stops after the job that passes this many bytes.
    pub budget: usize,
    /// How many due jobs to take from each set.
    pub due: usize,
}

impl Exchange {
    pub fn is_empty(&self) -> bool {
        let settles = !(self.done.is_empty() && self.puts.is_empty() && self.unlocks.is_empty());
        !settles && self.takes.is_empty() && self.due == 0 && !self.summons
    }
}

/// What came of an [`Exchange`].
#[derive(Debug, Default)]
pub struct Traded {
    /// One for each put.
    pub moved: Vec<Moved>,
    pub taken: Vec<Taken>,
    /// By Redis's clock, in microseconds.
    pub taken_at: u64,
    /// The sources, of those asked, that have more to give.
    pub not_empty: Vec<Source>,
    /// The waitlists whose class is at a limit, each with the wait until it is not, if that is known.
    pub limited: Vec<(Waitlist, Option<Duration>)>,
    /// How many jobs were too large to take, and went to `dead`.
    pub oversized: usize,
    pub are_controls_stale: bool,
    /// Whether there has been a summons within the last second, if that was asked.
    pub is_summoned: bool,
}

/// What Redis says unasked.
#[derive(Debug)]
pub enum News {
    /// These have changed since they were seen.
    Changed(Vec<Source>),
    /// Another pool has got busy.
    Summons,
    /// Anything may have changed.
    Unknown,
}
