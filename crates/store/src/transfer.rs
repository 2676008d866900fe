//! Moving a job from one place to another in one step, and only if it is still where it was seen.

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::batch::{Progress, Tally};
use posse_job::key::KeyId;
use posse_job::report::Report;
use posse_job::unique::{Dropped, Lock};
use posse_job::{Job, Timestamp};
use posse_protocol::{End, Locking, Moved, Place, Put, Set};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::link::Link;
use crate::moves::Moves;
use crate::script::{Call, Script, script};
use crate::store::Store;
use crate::{Error, keys};

static MOVE: Script = script!("move");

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

#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Origin,
    pub to: Put,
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

/// `lua/lib/moves.lua` gives the first two by their numbers.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MovedReply {
    Moved,
    Gone,
    Twin(String),
    BrokenQueue(String),
    Blocked(String),
}

impl MovedReply {
    /// Logs the job if it was dropped.
    pub fn logged(self, job: Option<&Job>) -> Moved {
        match self {
            Self::Moved => Moved::Done,
            Self::Gone => Moved::Gone,
            Self::Twin(twin) => {
                if let Some(job) = job {
                    log_dropped(&Dropped::new(job, &twin));
                }
                Moved::Duplicate(twin)
            }
            Self::BrokenQueue(cause) => Moved::BrokenQueue(cause),
            Self::Blocked(cause) => Moved::Blocked(cause),
        }
    }
}

impl<L: Link> Store<L> {
    /// Makes the transfers, in order and in one atomic step.
    pub async fn transfer(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        Ok(self.transfer_as(None, transfers).await?.unwrap_or_default())
    }

    /// The same for the command that has this token. `None` if that command no longer has the turn to edit.
    pub(crate) async fn transfer_as(
        &mut self,
        editor: Option<&str>,
        transfers: &[Transfer],
    ) -> Result<Option<Vec<Moved>>, Error> {
        if transfers.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let mut call = self.with_dead_limits(MOVE.call()).with_some("editor", editor);
        let mut moves = Moves::default();
        for Transfer { from, to } in transfers {
            moves.add(&mut call, from, to);
        }
        let adds_jobs = transfers.iter().any(|transfer| matches!(transfer.from, Origin::New));
        let results: Option<Vec<MovedReply>> =
            self.eval(call.with("adds_jobs", adds_jobs).with("moves", moves)).await?;
        let logged = |(result, transfer): (MovedReply, &Transfer)| result.logged(transfer.to.job.as_ref());
        Ok(results.map(|results| results.into_iter().zip(transfers).map(logged).collect()))
    }

    /// Like [`transfer`](Self::transfer), but a job that is blocked goes to `dead` unchanged, out of the way.
    pub async fn transfer_or_bury(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        let results = self.transfer(transfers).await?;
        let blocked = transfers
            .iter()
            .zip(&results)
            .filter(|(_, moved)| matches!(moved, Moved::Blocked(_) | Moved::BrokenQueue(_)));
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

    /// Adds what `lua/lib/dead.lua` needs. The set is trimmed as Sidekiq trims it, whatever the numbers.
    pub(crate) fn with_dead_limits(&self, call: Call) -> Call {
        let now = self.link.now().as_secs_f64();
        let oldest = now - self.dead_limits.max_seconds as f64;
        let last_rank = -self.dead_limits.max_jobs.clamp(-(1 << 46), 1 << 46);
        call.with("dead", json!({ "now": now, "oldest": oldest, "last_rank": last_rank }))
    }
}
