//! Moving a job from one place to another in one step, and only if it is still where it was seen.

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::unique::{Dropped, Lock, Unique};
use posse_job::{Job, Timestamp, due::Push};
use serde::{Deserialize, Serialize};

use crate::script::{Args, Script, args, script};
use crate::{Error, Set, Store, Ticket, Waitlist, keys, reply::Reply};

static MOVE: Script = script!("common", "flow", "transfer", "move");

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
    /// This member of a waitlist, with its ticket.
    Waiting(Waitlist, Bytes),
    /// This tick of the recurring job with this name, unless it or a later one has been claimed.
    Tick(String, Timestamp),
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
    Waitlist(Waitlist, Ticket),
    /// It stays held, with its payload replaced.
    Held,
    Nowhere,
}

/// A destination, and the payload to store there. `None` keeps the bytes that Redis has.
#[derive(Clone, Debug)]
pub struct Put {
    pub place: Place,
    pub job: Option<Job>,
    pub locking: Option<Locking>,
}

/// What a move does with a unique job's lock.
#[derive(Clone, Debug)]
pub enum Locking {
    /// If a twin has it, the job is dropped.
    Take(Lock),
    Release(Lock),
}

impl Place {
    pub fn with(self, job: Job) -> Put {
        self.with_any(Some(job))
    }

    pub fn unchanged(self) -> Put {
        self.with_any(None)
    }

    pub fn with_any(self, job: Option<Job>) -> Put {
        Put { place: self, job, locking: None }
    }
}

impl From<Push> for Put {
    fn from(push: Push) -> Self {
        let locking = Unique::lock_for(&push, Timestamp::now()).map(Locking::Take);
        let (place, job) = match push {
            Push::Now(queue, job) => (Place::Back(queue), job),
            Push::At(at, job) => (Place::At(Set::Schedule, at.as_secs_f64()), job),
        };
        Self { place, job: Some(job), locking }
    }
}

#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Origin,
    pub to: Put,
}

/// How a transfer went. If it is `Gone` or `Blocked`, nothing changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Moved {
    Done,
    /// Somebody else got to the job first.
    Gone,
    /// The destination's key holds another type of value.
    Blocked,
    /// It was dropped, because the twin with this jid has the lock.
    Duplicate(String),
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

impl Moved {
    /// Reads the result of a put, and logs it if the job was dropped.
    pub(crate) fn read((reply, put): (Reply, &Put)) -> Self {
        if !reply.is_number() {
            let twin = reply.text();
            put.job.iter().for_each(|job| log_dropped(&Dropped::new(job, &twin)));
            return Self::Duplicate(twin);
        }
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
            Origin::Waiting(list, member) => args.word("waiting").text(list.key()).bytes(member.clone()),
            Origin::Tick(name, tick) => args.word("tick").text(name).text(tick),
        };
        match (&self.to.place, &self.from) {
            (Place::Back(queue), _) => args.word("LPUSH").text(keys::queue(queue)).text(queue),
            (Place::Front(queue), _) => args.word("RPUSH").text(keys::queue(queue)).text(queue),
            (Place::At(set, score), _) => args.word("ZADD").word(set.key()).text(score),
            (Place::Aside(queue), _) => args.word("aside").text(keys::aside(queue)).text(queue),
            (Place::Waitlist(list, ticket), _) => args.word("waitlist").text(list.key()).text(ticket.encode()),
            (Place::Dead, _) => args.word("dead").word(Set::Dead.key()).word(""),
            (Place::Held, Origin::Held { key, field }) => args.word("HSET").text(key).text(field),
            (Place::Held, _) => unreachable!("only a held job can stay held"),
            (Place::Nowhere, _) => args.word("nowhere").word("").word(""),
        };
        args.bytes(self.to.job.as_ref().map(Job::to_bytes).unwrap_or_default());
        match &self.to.locking {
            None => args.word(""),
            Some(Locking::Take(lock)) => args.word("take").lock(lock),
            Some(Locking::Release(lock)) => args.word("release").lock(lock),
        };
    }
}

impl Args {
    pub(crate) fn lock(&mut self, Lock { digest, jid, ttl }: &Lock) -> &mut Self {
        self.text(keys::lock(digest)).text(jid).text(ttl.as_millis().max(1))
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
        let results = self.eval(&MOVE, args![], args).await?.items();
        Ok(results.zip(transfers.iter().map(|transfer| &transfer.to)).map(Moved::read).collect())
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
