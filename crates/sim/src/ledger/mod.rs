//! What has become of every job, judged from what was pushed, what ran and what Redis holds.
//!
//! `tracking` follows each job from key to key, `spot` names the kinds of key, and `rules` has the limits in force. The
//! other files check one subject each, at every move and every start.

mod endings;
mod limits;
mod order;
mod rules;
mod spot;
mod tracking;
mod twins;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_config::Settings;
use posse_job::Job;
use posse_protocol::{Identity, Moment, Target};

pub use self::rules::{Group, Rules, Standing};
use self::spot::Serial;
pub use self::spot::{Spot, Take};
pub use self::tracking::payloads_in;
use crate::work::{ARGS, Jid, THROTTLED, UNIQUE, Work};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId(u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Done,
    Continued,
    Failed,
    CutShort,
}

pub struct Run {
    pub jid: Jid,
    pub pool: PoolId,
    pub class: String,
    pub queue: QueueName,
    pub began: Moment,
}

pub struct Entry {
    /// As Redis last stored it.
    pub job: Job,
    pub work: Work,
    pub class: String,
    pub standing: Standing,
    /// Each key that it has been put in, and when.
    pub arrivals: Vec<(Moment, Bytes)>,
    /// The keys that it is in, once for each copy.
    pub places: Vec<Bytes>,
    /// Each time that a pool has taken it.
    pub takes: Vec<Take>,
    /// Each score that it has had in `schedule` or `retry`.
    due_times: Vec<Moment>,
    /// How often it has come from nowhere, and how often it was pushed.
    pub births: u32,
    pub pushes: usize,
    /// When it last moved, when it last left a key, and when a run of it first began and first ended.
    moved_at: Moment,
    pub left_at: Moment,
    first_began_at: Moment,
    pub first_ended_at: Moment,
    /// When a run of it last pushed a continuation, and when one last succeeded.
    pub continued_at: Option<Moment>,
    done_at: Moment,
    /// The pool in which it last succeeded.
    pub done_by: Option<PoolId>,
    /// When each of its runs failed.
    failures: Vec<Moment>,
    /// Whether it has gone without success, because it was cancelled or had expired.
    pub was_dropped: bool,
    /// Whether Redis has lost a write that concerned it.
    pub was_rolled_back: bool,
    /// The pools that knew of it when Redis forgot it, and must write it back.
    pub owed_by: Vec<PoolId>,
    /// How often a fault has struck the runner that it was in.
    strikes: u32,
    pub runs_cut_short: u32,
}

/// For each way through lists, the jobs that have gone it: the serial of each one's first take, and that of its last.
#[derive(Default)]
struct Orders(BTreeMap<Vec<Bytes>, BTreeMap<Serial, Serial>>);

pub struct Ledger {
    pub rules: Rules,
    threads: usize,
    /// The most by which a host's clock differs from Redis's.
    pub skew: Duration,
    /// Whether pools learn that the class `Throttled` is throttled only as they meet its jobs.
    pub is_throttled_late: bool,
    pub jobs: BTreeMap<Jid, Entry>,
    pub runs: BTreeMap<RunId, Run>,
    /// The runs that are over, and when each ended.
    pub history: Vec<(Run, Moment)>,
    /// The jobs in each key that has any. In a list, the next to be taken comes first.
    pub contents: BTreeMap<Bytes, Vec<Jid>>,
    pushes: BTreeMap<Jid, usize>,
    /// How many times Redis has changed.
    steps: u64,
    last_run: u64,
    identities: BTreeMap<PoolId, Identity>,
    /// The pools whose leases were revoked while they lived, and when.
    pub revoked: BTreeMap<PoolId, Moment>,
    orders: Orders,
    /// When each tick of the recurring job was enqueued.
    ticks: BTreeMap<u64, Moment>,

    /// The jobs that somebody has tried to cancel, each with when Redis confirmed the request. That is
    /// [`Moment::NEVER`] if Redis has not, or has lost the request since.
    pub cancellations: BTreeMap<Jid, Moment>,
    pub pauses: Vec<(Target, Range<Moment>)>,
    /// How many pools and hosts have been lost.
    pub losses: u32,
    /// The end of the last time that any pool could not reach Redis.
    pub last_outage: Moment,
    /// The stretches of time whose writes Redis has lost.
    rollbacks: Vec<Range<Moment>>,
    /// The keys to which Redis has at some time refused to add jobs.
    pub refused: BTreeSet<&'static str>,
    pub twin_dropped_at: Option<Moment>,
    pub unique_started_at: Option<Moment>,
}

impl Entry {
    pub fn is_done(&self) -> bool {
        self.done_by.is_some()
    }

    pub fn is_dead(&self) -> bool {
        self.places.iter().any(|place| Spot::of(place) == Some(Spot::Dead))
    }

    /// Whether Redis has only ever had one copy of it, and has forgotten nothing about it.
    pub fn is_single(&self) -> bool {
        self.pushes == 1 && !self.was_rolled_back
    }

    /// Whether Redis had let go of it by then. A slow pool may still hold the payload of its first part.
    pub fn had_ended(&self, at: Moment) -> bool {
        self.left_at <= at || (self.continued_at.is_some() && (self.done_at <= at || self.was_dropped))
    }

    fn born_at(&self) -> Moment {
        self.arrivals[0].0
    }

    /// When a pool last took it.
    fn taken_at(&self) -> Moment {
        self.takes.last().map_or(self.born_at(), |take| take.at)
    }
}

impl Ledger {
    pub fn new(settings: Arc<Settings>, threads: usize, skew: Duration) -> Self {
        Self {
            rules: Rules::new(settings),
            threads,
            skew,
            is_throttled_late: false,
            jobs: BTreeMap::new(),
            runs: BTreeMap::new(),
            history: Vec::new(),
            contents: BTreeMap::new(),
            pushes: BTreeMap::new(),
            steps: 0,
            last_run: 0,
            identities: BTreeMap::new(),
            revoked: BTreeMap::new(),
            orders: Orders::default(),
            ticks: BTreeMap::new(),
            cancellations: BTreeMap::new(),
            pauses: Vec::new(),
            losses: 0,
            last_outage: Moment::default(),
            rollbacks: Vec::new(),
            refused: BTreeSet::new(),
            twin_dropped_at: None,
            unique_started_at: None,
        }
    }

    pub fn expect(&mut self, jobs: &[Job]) {
        for job in jobs {
            *self.pushes.entry(Jid::of_job(job)).or_default() += 1;
        }
    }

    pub fn pool_opened(&mut self, pool: PoolId, identity: Identity) {
        self.identities.insert(pool, identity);
    }

    pub fn pool_closed(&mut self, pool: PoolId) {
        self.identities.remove(&pool);
        for entry in self.jobs.values_mut() {
            entry.owed_by.retain(|other| *other != pool);
        }
    }

    /// Whether the pool has exited or lost its lease, so that others may have recovered its jobs.
    fn is_lost(&self, pool: PoolId) -> bool {
        !self.identities.contains_key(&pool) || self.revoked.contains_key(&pool)
    }

    /// Redis is about to lose the writes of this stretch of time. That excuses only what happened within it.
    pub fn rolling_back(&mut self, lost: Range<Moment>, known: &[(PoolId, Jid)]) {
        self.pauses.retain(|(_, during)| during.start < lost.start);
        self.ticks.retain(|_, enqueued_at| *enqueued_at < lost.start);
        self.rules.forget_starts_since(lost.start);
        for confirmed_at in self.cancellations.values_mut().filter(|at| **at >= lost.start) {
            *confirmed_at = Moment::NEVER;
        }
        let running = self.runs.values().map(|run| (run.pool, run.jid));
        let known = BTreeSet::from_iter(known.iter().copied().chain(running));
        for (jid, entry) in self.jobs.iter_mut().filter(|(_, entry)| entry.moved_at >= lost.start) {
            entry.was_rolled_back = true;
            // A continuation is the app's own push, which no pool can write back.
            let is_owed = entry.continued_at.is_none_or(|at| at < lost.start);
            entry.owed_by = known.iter().filter(|(_, other)| is_owed && other == jid).map(|(pool, _)| *pool).collect();
        }
        self.rollbacks.push(lost);
    }

    /// Whether Redis has lost the writes of any moment in this stretch.
    pub fn has_lost_writes(&self, during: Range<Moment>) -> bool {
        self.rollbacks.iter().any(|lost| lost.start <= during.end && during.start <= lost.end)
    }

    // ---- Runners

    pub fn start(&mut self, now: Moment, pool: PoolId, job: &Job) -> RunId {
        let (jid, class) = (Jid::of_job(job), job.class().into_owned());
        assert_eq!(job.args(), ARGS, "the bytes of {jid:?} have changed");
        let busy = self.runs.values().filter(|run| run.pool == pool).count();
        assert!(busy < self.threads, "{pool:?} is over its threads");
        self.check_repeat(jid, pool);
        self.check_may_start(jid);
        if !self.revoked.contains_key(&pool) {
            self.check_pauses(now, jid);
            self.check_limits(jid);
            self.check_turn(jid);
        }
        if class == UNIQUE {
            self.unique_started_at = Some(now);
        }
        let entry = self.jobs.get_mut(&jid).unwrap();
        entry.first_began_at = entry.first_began_at.min(now);
        self.last_run += 1;
        self.runs.insert(RunId(self.last_run), Run { jid, pool, class, queue: job.queue(), began: now });
        RunId(self.last_run)
    }

    /// A job runs twice at once, or again after its success, only if a pool was lost or Redis has two copies.
    fn check_repeat(&self, jid: Jid, pool: PoolId) {
        let entry = &self.jobs[&jid];
        let is_excused = |other: PoolId| !entry.is_single() || self.is_lost(other) || self.is_lost(pool);
        for other in self.runs.values().filter(|run| run.jid == jid) {
            assert_ne!(other.pool, pool, "one pool runs {jid:?} twice at once");
            assert!(is_excused(other.pool), "{jid:?} runs twice at once");
        }
        assert!(entry.done_by.is_none_or(is_excused), "{jid:?} runs again after its success");
    }

    /// The simulated sidekiq-throttled lets each tenant run one such job at a time.
    pub fn is_throttled(&self, tenant: u8) -> bool {
        self.runs.values().any(|run| run.class == THROTTLED && self.jobs[&run.jid].work.tenant == tenant)
    }

    pub fn end(&mut self, now: Moment, run: RunId, end: End) {
        let run = self.runs.remove(&run).unwrap();
        let entry = self.jobs.get_mut(&run.jid).unwrap();
        if end != End::Continued {
            entry.first_ended_at = entry.first_ended_at.min(now);
        }
        match end {
            End::Done => {
                entry.done_by = Some(run.pool);
                entry.done_at = entry.done_at.min(now);
            }
            // A second continuation comes from a run that a lost pool went on with.
            End::Continued => entry.pushes += usize::from(entry.continued_at.replace(now).is_some()),
            End::Failed => entry.failures.push(now),
            End::CutShort => entry.runs_cut_short += 1,
        }
        self.history.push((run, now));
    }

    pub fn struck(&mut self, run: RunId) {
        if let Some(run) = self.runs.get(&run) {
            self.jobs.get_mut(&run.jid).unwrap().strikes += 1;
        }
    }
}
