//! What a pool asks of Redis about its jobs, one request at a time, and what comes of it.
//!
//! A job is *held* from the step that takes it from its queue to the step that stores its outcome. Each [`Exchange`]
//! has a number, and Redis keeps that of the last one which changed anything. After any error the pool sends a
//! [`Resume`], which shuts out whatever is still on its way and gives that number. So the pool knows whether an
//! unanswered exchange ran, and whether Redis has lost any that it answered.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_config::Limits;
use posse_job::{Job, Unreadable, unique::Lock};

use crate::place::{Moved, Put, Source};
use crate::{controls::Controls, ids::JobId};

#[derive(Debug)]
pub enum Request {
    Resume(Resume),
    Exchange(Box<Exchange>),
    /// Reads the controls, and finds which of these queues have jobs. Redis will report the next change to any.
    Look(Fence, Arc<[QueueName]>),
}

#[derive(Debug)]
pub enum Response {
    Resumed(Resumed),
    Exchanged(Box<Exchanged>),
    Looked(Box<Controls>, Vec<QueueName>),
}

/// What Redis has on record for a pool. A request that names another fence does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fence {
    /// How many times the pool has connected.
    pub connection: u64,
    /// The number of the last exchange that changed anything.
    pub exchange: u64,
}

/// Begins the use of a new connection, and takes a lease.
#[derive(Debug)]
pub struct Resume {
    pub connection: u64,
    /// The jobs whose payloads need not be sent, in order.
    pub known: Vec<JobId>,
}

#[derive(Debug)]
pub struct Resumed {
    /// [`Fence::exchange`] as Redis has it; 0 if it has none.
    pub exchange: u64,
    /// The known jobs that Redis holds for the pool, in order.
    pub present: Vec<JobId>,
    /// The others, which a lost reply was bringing or whose outcomes Redis has lost.
    pub unknown: Vec<Taken>,
    /// Whether Redis will send [`News`]. If not, the queues must be polled.
    pub is_tracking: bool,
}

/// Names a held job.
#[derive(Clone, Debug)]
pub struct Hold {
    pub id: JobId,
    pub source: Source,
}

#[derive(Debug)]
pub struct Taken {
    pub hold: Hold,
    pub payload: Result<Job, (Unreadable, Bytes)>,
}

/// One atomic step, made in the order of these fields.
#[derive(Debug, Default)]
pub struct Exchange {
    pub fence: Fence,
    pub number: u64,
    pub write_backs: Vec<WriteBack>,
    /// Jobs that are finished with.
    pub done: Vec<Hold>,
    /// Jobs to store elsewhere.
    pub puts: Vec<(Hold, Put)>,
    pub unlocks: Vec<Unlock>,
    /// Locks that must last at least their `ttl` from now.
    pub renewals: Vec<Lock>,
    /// Jobs that were taken from a waitlist and never started, and so do not count against a rate.
    pub refunds: Vec<Hold>,
    /// The version of the controls that the pool knows. If Redis has another, nothing is fetched.
    pub controls: String,
    /// One list for each capsule. What a take leaves of its share passes to the next in its list.
    pub fetches: Vec<Vec<Take>>,
    /// How many due jobs to take from each set.
    pub due: usize,
    /// The id of the first job that is taken. The others follow it.
    pub first_id: u64,
    /// Taking stops after the job that passes this many bytes.
    pub budget: usize,
}

/// Holds again a job that Redis has forgotten, with its slots, and removes the copy that is back in its source.
#[derive(Debug)]
pub struct WriteBack {
    pub hold: Hold,
    pub payload: Bytes,
    pub limits: Limits,
    /// Without one, the same bytes in the source may be another job.
    pub has_jid: bool,
    /// Taken again, unless a twin has it by now.
    pub lock: Option<Lock>,
}

/// Releases a unique job's lock. If a twin was dropped meanwhile, the successor is pushed, and has the lock.
#[derive(Clone, Debug)]
pub struct Unlock {
    pub lock: Lock,
    pub successor: Option<(QueueName, Job)>,
}

/// A queue or waitlist to take from.
#[derive(Clone, Debug, PartialEq)]
pub struct Take {
    pub source: Source,
    pub share: usize,
    /// For a waitlist: the limits of its class, and the most to take within them.
    pub limits: Limits,
    pub most: Option<usize>,
}

#[derive(Debug, Default)]
pub struct Exchanged {
    /// Whether it changed anything, so that Redis now has its number.
    pub is_recorded: bool,
    /// One for each put.
    pub moved: Vec<Moved>,
    /// One for each take that was made, and for each set that was asked for due jobs.
    pub fetched: Vec<Fetched>,
    /// By Redis's clock, in microseconds.
    pub taken_at: u64,
    /// How many jobs were too large to take, and went to `dead`.
    pub oversized: usize,
    pub are_controls_stale: bool,
}

#[derive(Debug)]
pub struct Fetched {
    pub capsule: usize,
    pub source: Source,
    pub taken: Vec<Taken>,
    pub left: Left,
}

/// What a source has left.
#[derive(Debug, PartialEq)]
pub enum Left {
    Nothing,
    More,
    /// It has jobs that must wait for a limit: this long, if that is known.
    Limited(Option<Duration>),
    /// Redis refuses to give any, for this reason.
    Refused(String),
}

/// What Redis says unasked.
#[derive(Debug)]
pub enum News {
    /// These have changed since they were seen, most likely by a push.
    Changed(Vec<Source>),
    /// Anything may have changed.
    Unknown,
    /// The connection has closed.
    Closed,
}

impl Exchange {
    /// The most jobs that it can take.
    pub fn room(&self) -> usize {
        self.fetches.iter().flatten().map(|take| take.share).sum::<usize>() + 2 * self.due
    }

    pub fn is_empty(&self) -> bool {
        let settles = !(self.done.is_empty() && self.puts.is_empty());
        let mends = !(self.write_backs.is_empty() && self.unlocks.is_empty() && self.renewals.is_empty());
        !settles && !mends && self.room() == 0
    }
}
