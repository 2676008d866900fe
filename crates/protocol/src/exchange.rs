//! What a pool asks of Redis about its jobs, one request at a time, and what comes of it.
//!
//! A job is *held* from the step that takes it from its queue to the step that stores its outcome. Each [`Exchange`]
//! has a number, and Redis keeps that of the last one which changed anything. After any error the pool sends a
//! [`Resume`], which shuts out whatever is still on its way and gives that number. So the pool knows whether an
//! unanswered exchange ran, and whether Redis has lost any that it answered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_config::{Limits, Weight};
use posse_job::batch::Tally;
use posse_job::key::{KeyId, KeyPath};
use posse_job::unique::Lock;
use posse_job::{Job, Timestamp, Unreadable};

use crate::controls::{Controls, Counter, Subject};
use crate::ids::JobId;
use crate::place::{Lane, Moved, Put, Source, Waitlist};

#[derive(Debug)]
pub enum Request {
    Resume(Resume),
    Exchange(Box<Exchange>),
    Look(Look),
}

#[derive(Debug)]
pub enum Response {
    Resumed(Resumed),
    Exchanged(Box<Exchanged>),
    Looked(Box<Controls>, Vec<Source>),
}

/// What Redis has on record for a pool. A request that names another fence does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fence {
    /// How many times the pool has connected.
    pub connection: u64,
    /// The number of the last exchange that changed anything.
    pub exchange: u64,
}

/// Reads the controls, and finds which of these sources have jobs. Redis will report the next change to any.
#[derive(Debug)]
pub struct Look {
    pub fence: Fence,
    pub queues: Arc<[QueueName]>,
    pub waitlists: Vec<Waitlist>,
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
    /// Whether its payload is in a key of its own.
    pub is_large: bool,
}

#[derive(Debug)]
pub struct Taken {
    pub hold: Hold,
    pub payload: Result<Job, (Unreadable, Bytes)>,
}

/// One atomic step. `exchange.lua` has the order of its parts.
#[derive(Debug, Default)]
pub struct Exchange {
    pub fence: Fence,
    pub number: u64,
    pub write_backs: Vec<WriteBack>,
    /// Held jobs that are to count against a limit, which they did not when they were taken.
    pub new_slots: Vec<(Hold, Counter)>,
    pub charges: Vec<Charge>,
    /// Jobs that are finished with.
    pub done: Vec<Hold>,
    pub verdicts: Vec<(Lane, Verdict)>,
    /// What the outcomes mean to batches.
    pub tallies: Vec<Tally>,
    /// What became of the jobs that were to be cancelled, by jid.
    pub answers: BTreeMap<String, Cancellation>,
    /// The answer says which of these jids, and of those that are taken, are to be cancelled.
    pub cancellable: Vec<String>,
    pub wants_notices: bool,
    /// For the lanes that the puts may begin: where their jobs have their keys.
    pub key_paths: BTreeMap<Waitlist, KeyPath>,
    /// Jobs to store elsewhere.
    pub puts: Vec<(Hold, Put)>,
    pub unlocks: Vec<Unlock>,
    /// Locks that must last at least their `ttl` from now.
    pub renewals: Vec<Lock>,
    /// The slots of the jobs that are done or put.
    pub freed: Vec<(Hold, Counter)>,
    /// Those among them that never started, and so do not count against a rate.
    pub refunds: Vec<(Hold, Counter)>,
    /// The lanes that may be resting until one of those starts no longer counts.
    pub refunded_lanes: BTreeSet<Lane>,
    /// The queues that the pool has finished [sorting](Take::sorting), so that another may.
    pub sorted: Vec<QueueName>,
    /// The version of the controls that the pool knows. If Redis has another, nothing is fetched.
    pub controls: String,
    /// One list for each capsule. What a take leaves of its share passes to the next in its list.
    pub fetches: Vec<Vec<Take>>,
    /// Takes whose jobs are only to be sorted into lanes.
    pub sorts: Vec<Take>,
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
    pub limits: Vec<Limit>,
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

/// Thread time that a lane's jobs have used since it was last charged, and the weight of its key.
#[derive(Debug)]
pub struct Charge {
    pub lane: Lane,
    pub time: Duration,
    pub weight: Weight,
}

/// What sidekiq-throttled has said of the job that a lane was [waiting on](KeyRules::awaits_verdicts).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The lane may give its next.
    Next,
    /// It must wait this long, or with `None` for one of its jobs to end.
    Wait(Option<Duration>),
}

/// Where to ask for jobs, and on what terms.
#[derive(Clone, Debug, PartialEq)]
pub struct Take {
    pub source: Source,
    pub share: usize,
    /// The most to take, whatever other takes leave.
    pub most: Option<usize>,
    pub limits: Vec<Limit>,
    /// For a source with limits, whose queue is in a strict order.
    pub rank: Option<Rank>,
    /// For a waitlist.
    pub keys: Option<Arc<KeyRules>>,
    /// For a queue whose jobs may go to lanes. To keep their order, only one pool at a time has such jobs in hand.
    pub sorting: Option<Holdable>,
}

/// Where a queue stands in a strict order. A limit's room goes to the earliest queue that waits for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rank {
    /// The same for every pool that has the same queues in the same order.
    pub order: u64,
    pub position: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    pub counter: Counter,
    pub limits: Limits,
    /// Set if sidekiq-limit_fetch's keys for this queue apply too, with the queues that could block it.
    pub limit_fetch: Option<Vec<QueueName>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct KeyRules {
    pub limits: Vec<KeyLimits>,
    pub paused: Vec<KeyId>,
    /// Whether a lane that has given a job gives no other until that has a [`Verdict`].
    pub awaits_verdicts: bool,
    /// Whether more jobs are to be expected, so that the lanes should stay registered when they are empty.
    pub are_in_use: bool,
}

#[derive(Debug, PartialEq)]
pub struct KeyLimits {
    pub subject: Subject,
    pub usual: Limits,
    pub exceptions: BTreeMap<KeyId, Limits>,
    /// Whether the subject has several waitlists, so that one key's lanes may contend for its limit.
    pub is_shared: bool,
}

/// Which jobs of a queue may go to a waitlist.
#[derive(Clone, Debug, PartialEq)]
pub enum Holdable {
    All,
    /// Redis does not parse payloads, so it takes any that mentions one of these for such a job.
    Classes(Arc<[String]>),
}

#[derive(Debug, Default)]
pub struct Exchanged {
    /// Whether it changed anything, so that Redis now has its number.
    pub is_recorded: bool,
    /// One for each put.
    pub moved: Vec<Moved>,
    /// One for each take that was made, and for each set that was asked for due jobs.
    pub fetched: Vec<Fetched>,
    /// The queues in which a batch has been given a callback.
    pub callback_queues: Vec<QueueName>,
    /// The jids that are to be cancelled.
    pub cancelled: Vec<String>,
    /// Stored jobs that a command has cancelled, and that no pool has logged.
    pub notices: Vec<Job>,
    /// How many jobs were too large to take, and went to `dead`.
    pub oversized: usize,
    pub are_controls_stale: bool,
}

#[derive(Debug)]
pub struct Fetched {
    pub capsule: usize,
    pub source: Source,
    pub taken: Vec<Taken>,
    /// For a set: when each fell due.
    pub due_at: Vec<Option<Timestamp>>,
    pub left: Left,
    /// Whether it was one of the [`sorts`](Exchange::sorts).
    pub is_for_sorting: bool,
    /// Whether no other pool may take from the queue until this one has [`sorted`](Exchange::sorted) it.
    pub is_reserved: bool,
}

/// What a source has left.
#[derive(Debug, PartialEq)]
pub enum Left {
    Nothing,
    More,
    /// It has jobs that must wait for a limit: this long, if that is known.
    Limited(Option<Duration>),
    /// It was not sorted, because Redis is near its memory limit.
    Crowded,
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

/// How far a request to cancel a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cancellation {
    Asked,
    Cancelled,
    /// It ended well before it could be stopped.
    Finished,
}

impl Take {
    pub fn new(source: Source, share: usize) -> Self {
        Self { source, share, most: None, limits: Vec::new(), rank: None, keys: None, sorting: None }
    }
}

impl KeyLimits {
    pub fn of(&self, key: KeyId) -> Option<Limit> {
        let limits = self.exceptions.get(&key).copied().unwrap_or(self.usual);
        let counter = || Counter { subject: self.subject.clone(), key: Some(key) };
        (!limits.is_none()).then(|| Limit { counter: counter(), limits, limit_fetch: None })
    }
}

impl Exchange {
    /// The most jobs that it can take.
    pub fn room(&self) -> usize {
        self.fetches.iter().flatten().chain(&self.sorts).map(|take| take.share).sum::<usize>() + 2 * self.due
    }

    pub fn is_empty(&self) -> bool {
        let settles = !(self.done.is_empty() && self.puts.is_empty());
        let mends = !(self.write_backs.is_empty() && self.unlocks.is_empty() && self.renewals.is_empty());
        let reports = !(self.new_slots.is_empty() && self.charges.is_empty() && self.verdicts.is_empty());
        !settles && !mends && !reports && self.sorted.is_empty() && !self.wants_notices && self.room() == 0
    }
}
