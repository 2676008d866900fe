//! Where a job is now, and its move from there as `lua/lib/moves.lua` reads it.

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::Timestamp;
use posse_job::batch::Tally;
use posse_job::key::KeyId;
use posse_job::report::Report;
use posse_job::unique::Lock;
use posse_protocol::{End, Locking, Place, Put, Set};
use serde::Serialize;

use crate::keys;
use crate::script::Call;

/// Where a job is now.
#[derive(Clone, Debug)]
pub enum Origin {
    /// Nowhere yet.
    New,
    /// This member of a sorted set.
    Member(Set, Bytes),
    /// This payload, next in line in the list with this key.
    Front(String, Bytes),
    /// This field of the hash of held jobs with this key, and the key of the job's payload if that is large.
    Held { key: String, field: String, large: Option<String> },
    /// This tick of the recurring job with this name, unless it or a later one has been claimed.
    Tick(String, Timestamp),
}

/// One transfer, as `lua/lib/moves.lua` reads it.
#[derive(Serialize)]
pub(crate) struct Move {
    from: From,
    to: To,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    take_lock: Option<LockArguments>,
    #[serde(skip_serializing_if = "Option::is_none")]
    release_lock: Option<LockArguments>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tally: Option<Box<Tally>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    report: Option<Box<Report>>,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum From {
    New,
    Member {
        key: &'static str,
        payload: usize,
    },
    Front {
        key: String,
        payload: usize,
    },
    /// With no key, it is the pool's own.
    Held {
        #[serde(skip_serializing_if = "Option::is_none")]
        key: Option<String>,
        field: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        large: Option<String>,
    },
    Tick {
        name: String,
        tick: String,
    },
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum To {
    Queue {
        name: QueueName,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        is_first: bool,
    },
    Aside {
        key: String,
        registry: &'static str,
        name: String,
    },
    Lane {
        name: String,
        lane: KeyId,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        is_first: bool,
    },
    Set {
        key: &'static str,
        score: f64,
    },
    Cancelled,
    Dead,
    Nowhere,
}

#[derive(Serialize)]
pub(crate) struct LockArguments {
    digest: String,
    jid: String,
    ttl: u64,
}

impl Move {
    pub fn new(call: &mut Call, from: From, put: &Put) -> Self {
        let (take_lock, release_lock) = match &put.locking {
            Some(Locking::Take(lock)) => (Some(LockArguments::of(lock)), None),
            Some(Locking::Release(lock)) => (None, Some(LockArguments::of(lock))),
            None => (None, None),
        };
        let payload = put.job.as_ref().map(|job| call.payload(job.to_bytes()));
        let (tally, report) = (put.tally.clone(), put.report.clone());
        Self { from, to: To::of(&put.place), payload, take_lock, release_lock, tally, report }
    }
}

impl From {
    pub fn of(call: &mut Call, origin: &Origin) -> Self {
        match origin.clone() {
            Origin::New => Self::New,
            Origin::Member(set, payload) => Self::Member { key: set.key(), payload: call.payload(payload) },
            Origin::Front(key, payload) => Self::Front { key, payload: call.payload(payload) },
            Origin::Held { key, field, large } => Self::Held { key: Some(key), field, large },
            Origin::Tick(name, tick) => Self::Tick { name, tick: tick.to_string() },
        }
    }
}

impl To {
    pub fn of(place: &Place) -> Self {
        match place {
            Place::Back(queue) => Self::Queue { name: queue.clone(), is_first: false },
            Place::Front(queue) => Self::Queue { name: queue.clone(), is_first: true },
            Place::Aside(list) => {
                let keys::Aside { key, registry, name } = keys::Aside::of(list);
                Self::Aside { key, registry, name }
            }
            Place::Lane(lane, end) => {
                Self::Lane { name: keys::waitlist_name(&lane.list), lane: lane.key, is_first: *end == End::Front }
            }
            Place::At(set, score) => Self::Set { key: set.key(), score: score.clamp(f64::MIN, f64::MAX) },
            Place::Cancelled => Self::Cancelled,
            Place::Dead => Self::Dead,
            Place::Nowhere => Self::Nowhere,
        }
    }
}

impl LockArguments {
    pub fn of(Lock { digest, jid, ttl }: &Lock) -> Self {
        Self { digest: digest.clone(), jid: jid.clone(), ttl: ttl.as_millis().max(1) as u64 }
    }
}
