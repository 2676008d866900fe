//! Moving a job from one place to another in one step, and only if it is still where it was seen.

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::{Job, Timestamp, due::Push};
use serde::{Deserialize, Serialize};

use crate::script::{Args, Script, args, script};
use crate::{Error, Set, Store, keys, reply::Reply};

static MOVE: Script = script!("common", "transfer", "move");

/// How much Sidekiq's dead set keeps.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DeadLimits {
    pub max_jobs: u64,
    pub max_seconds: u64,
}

impl Default for DeadLimits {
    fn default() -> Self {
        Self { max_jobs: 10_000, max_seconds: 180 * 86_400 }
    }
}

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
}

/// Where a job is to go.
#[derive(Clone, Debug)]
pub enum Place {
    /// Behind the others, as when it is pushed.
    Back(QueueName),
    /// Ahead of the others, as when it is handed back.
    Front(QueueName),
    /// Into a sorted set, with this score.
    At(Set, f64),
    /// Into the dead set, which is then trimmed.
    Dead,
    /// Out of this queue for a moment, while it is sifted.
    Aside(QueueName),
    /// It stays held, with its payload replaced.
    Held,
    Nowhere,
}

/// A destination, and the payload to store there. `None` keeps the bytes that Redis has.
#[derive(Clone, Debug)]
pub struct Put {
    pub place: Place,
    pub job: Option<Job>,
}

impl Place {
    pub fn with(self, job: Job) -> Put {
        Put { place: self, job: Some(job) }
    }

    pub fn unchanged(self) -> Put {
        Put { place: self, job: None }
    }
}

impl From<Push> for Put {
    fn from(push: Push) -> Self {
        match push {
            Push::Now(queue, job) => Place::Back(queue).with(job),
            Push::At(at, job) => Place::At(Set::Schedule, at.as_secs_f64()).with(job),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Origin,
    pub to: Put,
}

/// How a transfer went. Unless it is `Done`, nothing changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moved {
    Done,
    /// Somebody else got to the job first.
    Gone,
    /// The destination's key holds another type of value.
    Blocked,
}

impl Moved {
    pub(crate) fn read(reply: Reply) -> Self {
        match reply.count() {
            0 => Self::Gone,
            1 => Self::Done,
            _ => Self::Blocked,
        }
    }
}

impl Transfer {
    /// Appends the arguments that `transfer()` reads in `transfer.lua`.
    pub(crate) fn encode(&self, args: &mut Args) {
        match &self.from {
            Origin::New => args.word("new").word("").word(""),
            Origin::Member(set, payload) => args.word("member").word(set.key()).bytes(payload.clone()),
            Origin::Front(key, payload) => args.word("front").text(key).bytes(payload.clone()),
            Origin::Held { key, field } => args.word("held").text(key).text(field),
        };
        match (&self.to.place, &self.from) {
            (Place::Back(queue), _) => args.word("LPUSH").text(keys::queue(queue)).text(queue),
            (Place::Front(queue), _) => args.word("RPUSH").text(keys::queue(queue)).text(queue),
            (Place::At(set, score), _) => args.word("ZADD").word(set.key()).text(score),
            (Place::Aside(queue), _) => args.word("aside").text(keys::aside(queue)).text(queue),
            (Place::Dead, _) => args.word("dead").word(Set::Dead.key()).word(""),
            (Place::Held, Origin::Held { key, field }) => args.word("HSET").text(key).text(field),
            (Place::Held, _) => unreachable!("only a held job can stay held"),
            (Place::Nowhere, _) => args.word("nowhere").word("").word(""),
        };
        args.bytes(self.to.job.as_ref().map(Job::to_bytes).unwrap_or_default());
    }
}

impl Store {
    /// Makes the transfers, in order and in one atomic step.
    pub async fn transfer(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        if transfers.is_empty() {
            return Ok(Vec::new());
        }
        let mut args = self.transfer_header();
        let adds_jobs = transfers.iter().any(|transfer| matches!(transfer.from, Origin::New));
        args.word(if adds_jobs { "new" } else { "existing" }).text(transfers.len());
        transfers.iter().for_each(|transfer| transfer.encode(&mut args));
        Ok(self.eval(&MOVE, args![], args).await?.items().map(Moved::read).collect())
    }

    /// Like [`transfer`](Self::transfer), but a job that is blocked goes to `dead` unchanged, out of the way.
    pub async fn transfer_or_bury(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        let results = self.transfer(transfers).await?;
        let blocked = transfers.iter().zip(&results).filter(|(_, moved)| **moved == Moved::Blocked);
        let burials: Vec<_> =
            blocked.map(|(t, _)| Transfer { from: t.from.clone(), to: Place::Dead.unchanged() }).collect();
        if self.transfer(&burials).await?.contains(&Moved::Blocked) {
            return Err(Error::Refused("the key `dead` is not a sorted set; delete or rename it".into()));
        }
        Ok(results)
    }

    /// The arguments that `transfer.lua` reads first.
    pub(crate) fn transfer_header(&self) -> Args {
        args![Timestamp::now(), self.dead_limits.max_jobs, self.dead_limits.max_seconds]
    }
}
