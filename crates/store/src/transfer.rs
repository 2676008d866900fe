//! Moving a job from one place to another in one step, and only if it is still where it was seen.

use bytes::Bytes;
use posse_job::batch::{Progress, Tally};
use posse_job::key::KeyId;
use posse_job::unique::{Dropped, Lock};
use posse_job::{Job, Timestamp};
use posse_protocol::{End, Locking, Moved, Place, Put, Set};
use serde::Serialize;
use serde_json::json;

use crate::link::Link;
use crate::moves::Moves;
use crate::reply::Reply;
use crate::script::{Call, Script, script};
use crate::store::Store;
use crate::{Error, keys};

static MOVE: Script = script!("move", "controls", "waitlists", "lanes", "batches", "bury", "transfer");

/// Where a job is now.
#[derive(Clone, Debug)]
pub enum Origin {
    /// Nowhere yet.
    New,
    /// This member of a sorted set.
    Member(Set, Bytes),
    /// This payload, next in line in the list with this key.
    Front(String, Bytes),
    /// This field of the hash of held jobs with this key.
    Held { key: String, field: String },
    /// This tick of the recurring job with this name, unless it or a later one has been claimed.
    Tick(String, Timestamp),
}

#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Origin,
    pub to: Put,
}

/// One transfer, as `transfer.lua` reads it.
#[derive(Serialize)]
pub(crate) struct Move {
    from: From,
    to: To,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    take_lock: Option<LockKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    release_lock: Option<LockKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tally: Option<Box<Tally>>,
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
    },
    Tick {
        name: String,
        tick: String,
    },
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum To {
    List {
        key: String,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        is_first: bool,
        /// The set in which the list is registered, and its name there.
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
pub(crate) struct LockKey {
    key: String,
    jid: String,
    ttl: u64,
}

impl Move {
    pub fn new(call: &mut Call, from: From, put: &Put) -> Self {
        let (take_lock, release_lock) = match &put.locking {
            Some(Locking::Take(lock)) => (Some(LockKey::of(lock)), None),
            Some(Locking::Release(lock)) => (None, Some(LockKey::of(lock))),
            None => (None, None),
        };
        let payload = put.job.as_ref().map(|job| call.payload(job.to_bytes()));
        Self { from, to: To::of(&put.place), payload, take_lock, release_lock, tally: put.tally.clone() }
    }
}

impl From {
    pub fn of(call: &mut Call, origin: &Origin) -> Self {
        match origin.clone() {
            Origin::New => Self::New,
            Origin::Member(set, payload) => Self::Member { key: set.key(), payload: call.payload(payload) },
            Origin::Front(key, payload) => Self::Front { key, payload: call.payload(payload) },
            Origin::Held { key, field } => Self::Held { key: Some(key), field },
            Origin::Tick(name, tick) => Self::Tick { name, tick: tick.to_string() },
        }
    }
}

impl To {
    pub fn of(place: &Place) -> Self {
        let registered = |key, registry, name, is_first| Self::List { key, is_first, registry, name };
        match place {
            Place::Back(queue) => registered(keys::queue(queue), "queues", queue.to_string(), false),
            Place::Front(queue) => registered(keys::queue(queue), "queues", queue.to_string(), true),
            Place::Aside(source) => {
                let list = keys::List::of(source);
                let registry = list.aside_registry();
                registered(list.aside, registry, list.name, false)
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

impl LockKey {
    pub fn of(Lock { digest, jid, ttl }: &Lock) -> Self {
        Self { key: keys::lock(digest), jid: jid.clone(), ttl: ttl.as_millis().max(1) as u64 }
    }
}

pub fn log_dropped(Dropped { class, jid, queue, until, duplicate_of }: &Dropped) {
    tracing::info!(
        class,
        jid,
        queue,
        job_status = "deduplicated",
        "deduplication.type" = until.to_string(),
        "duplicate-of" = duplicate_of,
        "{class} JID-{jid}: deduplicated: {until}"
    );
}

/// Reads the result of a put, and logs it if the job was dropped.
pub(crate) fn read_moved(mut reply: Reply, job: Option<&Job>) -> Moved {
    if let Reply::Bytes(twin) = reply.field("twin") {
        let twin = String::from_utf8_lossy(&twin).into_owned();
        job.iter().for_each(|job| log_dropped(&Dropped::new(job, &twin)));
        return Moved::Duplicate(twin);
    }
    match reply.field("blocked").text_if_any() {
        Some(cause) => Moved::Blocked(cause),
        None if reply.flag() => Moved::Done,
        None => Moved::Gone,
    }
}

impl<L: Link> Store<L> {
    /// Makes the transfers, in order and in one atomic step.
    pub async fn transfer(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        Ok(self.transfer_if(transfers, |call| call).await?.unwrap_or_default())
    }

    /// The same on a condition that `move.lua` knows. `None` if that does not hold.
    pub(crate) async fn transfer_if(
        &mut self,
        transfers: &[Transfer],
        condition: impl FnOnce(Call) -> Call,
    ) -> Result<Option<Vec<Moved>>, Error> {
        if transfers.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let mut call = condition(self.with_dead_limits(MOVE.call()));
        let mut moves = Moves::default();
        transfers.iter().for_each(|Transfer { from, to }| moves.add(&mut call, from, to));
        let adds_jobs = transfers.iter().any(|transfer| matches!(transfer.from, Origin::New));
        let reply = self.eval(call.with("adds_jobs", adds_jobs).with("moves", moves)).await?;
        if reply.is_nil() {
            return Ok(None);
        }
        let results = reply.items().zip(transfers);
        Ok(Some(results.map(|(result, transfer)| read_moved(result, transfer.to.job.as_ref())).collect()))
    }

    /// Like [`transfer`](Self::transfer), but a job that is blocked goes to `dead` unchanged, out of the way.
    pub async fn transfer_or_bury(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        let results = self.transfer(transfers).await?;
        let blocked = transfers.iter().zip(&results).filter(|(_, moved)| matches!(moved, Moved::Blocked(_)));
        let burial = |Transfer { from, to }: &Transfer| {
            let tally = to.job.as_ref().and_then(|job| Tally::of(job, Progress::Dead)).map(Box::new);
            Transfer { from: from.clone(), to: Put { tally, ..Place::Dead.unchanged() } }
        };
        let burials: Vec<_> = blocked.map(|(transfer, _)| burial(transfer)).collect();
        for moved in self.transfer(&burials).await? {
            if let Moved::Blocked(cause) = moved {
                return Err(Error::Refused(cause));
            }
        }
        Ok(results)
    }

    /// Adds what `bury` needs in `bury.lua`. The set is trimmed as Sidekiq trims it, whatever the numbers.
    pub(crate) fn with_dead_limits(&self, call: Call) -> Call {
        let now = self.link.now().as_secs_f64();
        let oldest = now - self.dead_limits.max_seconds as f64;
        let last_rank = -self.dead_limits.max_jobs.clamp(-(1 << 46), 1 << 46);
        call.with("dead", json!({ "now": now, "oldest": oldest, "last_rank": last_rank }))
    }
}
