//! What has become of every job, and the guarantees that are checked at each change.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_config::Settings;
use posse_job::{Job, suspect};
use posse_protocol::{Identity, Moment, Target};

use crate::limits::{Group, Standing, Starts};
use crate::redis::{Keyspace, Value};
use crate::time::seconds;
use crate::work::{ARGS, Jid, PERISHABLE, THROTTLED, UNIQUE, Work};

const HELD: &[u8] = b"posse:1:held:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId(u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Done,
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
    pub work: Work,
    pub class: String,
    pub standing: Standing,
    /// Each key that it has been put in, and when.
    pub arrivals: Vec<(Moment, Bytes)>,
    /// The keys that it is in, once for each copy.
    pub places: Vec<Bytes>,
    pub is_done: bool,
    /// Whether it may be cancelled or expire, and so be gone without having run.
    pub may_be_dropped: bool,
    /// How often it has come from nowhere.
    pub births: u32,
    /// When it last left a key, and when a run of it first ended.
    pub left_at: Moment,
    pub first_ended_at: Moment,
    /// How often it was pushed.
    pub pushes: usize,
    /// When a pool last took it.
    taken_at: Moment,
    /// The key and field of that hold. It may be handed back and taken again in one step.
    hold: (Bytes, Bytes),
    /// Whether Redis has lost writes that may have concerned it.
    pub was_rolled_back: bool,
    /// The pools that knew of it when Redis forgot it, and must write it back.
    pub owed_by: Vec<PoolId>,
    /// How often a fault has struck the runner that it was in.
    strikes: u32,
    pub runs_cut_short: u32,
}

pub struct Ledger {
    settings: Arc<Settings>,
    threads: usize,
    pub jobs: BTreeMap<Jid, Entry>,
    pub runs: BTreeMap<RunId, Run>,
    /// The runs that are over, and when each ended.
    pub history: Vec<(Run, Moment)>,
    /// The jobs in each key that has any.
    pub contents: BTreeMap<Bytes, Vec<Jid>>,
    pushes: BTreeMap<Jid, usize>,
    last_run: u64,
    identities: BTreeMap<PoolId, Identity>,
    /// The pools whose leases were revoked while they lived, and when.
    pub revoked: BTreeMap<PoolId, Moment>,
    starts: Starts,
    ticks: BTreeSet<u64>,

    /// The jobs that somebody has tried to cancel, and when Redis confirmed that.
    pub cancellations: BTreeMap<Jid, Moment>,
    pub pauses: Vec<(Target, Range<Moment>)>,
    /// How many pools and hosts have been lost.
    pub losses: u32,
    /// The end of the last time that any pool could not reach Redis.
    pub last_outage: Moment,
    pub last_rollback: Option<Moment>,
    pub twin_dropped_at: Option<Moment>,
    pub unique_started_at: Option<Moment>,
}

impl Entry {
    pub fn is_dead(&self) -> bool {
        self.places.iter().any(|place| &place[..] == b"dead")
    }
}

impl Ledger {
    pub fn new(settings: Arc<Settings>, threads: usize) -> Self {
        Self {
            settings,
            threads,
            jobs: BTreeMap::new(),
            runs: BTreeMap::new(),
            history: Vec::new(),
            contents: BTreeMap::new(),
            pushes: BTreeMap::new(),
            last_run: 0,
            identities: BTreeMap::new(),
            revoked: BTreeMap::new(),
            starts: Starts::default(),
            ticks: BTreeSet::new(),
            cancellations: BTreeMap::new(),
            pauses: Vec::new(),
            losses: 0,
            last_outage: Moment::default(),
            last_rollback: None,
            twin_dropped_at: None,
            unique_started_at: None,
        }
    }

    pub fn expect(&mut self, jobs: &[Job]) {
        jobs.iter().for_each(|job| *self.pushes.entry(Jid::of_job(job)).or_default() += 1);
    }

    pub fn pool_opened(&mut self, pool: PoolId, identity: Identity) {
        self.identities.insert(pool, identity);
    }

    pub fn pool_closed(&mut self, pool: PoolId) {
        self.identities.remove(&pool);
        self.jobs.values_mut().for_each(|entry| entry.owed_by.retain(|other| *other != pool));
    }

    pub fn rolling_back(&mut self, now: Moment, known: Vec<(PoolId, Jid)>) {
        self.last_rollback = Some(now);
        self.pauses.clear();
        self.starts = Starts::default();
        self.ticks.clear();
        for (jid, entry) in &mut self.jobs {
            entry.was_rolled_back = true;
            entry.owed_by = known.iter().filter(|(_, other)| other == jid).map(|(pool, _)| *pool).collect();
        }
    }

    // ---- Redis

    /// These keys have changed, in one step.
    pub fn follow<'a>(&mut self, now: Moment, keyspace: &Keyspace, keys: impl Iterator<Item = &'a Bytes>) {
        let mut before = BTreeMap::new();
        for key in keys {
            let payloads: Vec<_> = match keyspace.values.get(key) {
                Some(Value::Sorted(members)) if &key[..] == b"posse:1:revoked" => {
                    self.note_revoked(now, members);
                    continue;
                }
                Some(Value::List(items)) => items.iter().collect(),
                Some(Value::Hash(hash)) if key.starts_with(HELD) => hash.values().collect(),
                Some(Value::Sorted(members)) => members.iter().map(|(_, member)| member).collect(),
                _ => Vec::new(),
            };
            let mut found: Vec<_> =
                payloads.into_iter().filter_map(|payload| Some((Jid::of(payload)?, payload))).collect();
            found.sort_by_key(|(jid, _)| *jid);
            let mut gone = self.contents.remove(key).unwrap_or_default();
            for (jid, payload) in &found {
                match gone.binary_search(jid) {
                    Ok(at) => _ = gone.remove(at),
                    Err(_) => self.arrive(now, *jid, key, payload, &mut before),
                }
            }
            for jid in gone {
                let Entry { places, left_at, .. } = self.jobs.get_mut(&jid).unwrap();
                *left_at = now;
                before.entry(jid).or_insert_with(|| places.clone());
                places.remove(places.iter().position(|place| place == key).unwrap());
            }
            if let Some(Value::Hash(hash)) = keyspace.values.get(key).filter(|_| key.starts_with(HELD)) {
                hash.iter().for_each(|(field, payload)| self.note_hold(now, key, field, payload));
            }
            if !found.is_empty() {
                self.contents.insert(key.clone(), found.into_iter().map(|(jid, _)| jid).collect());
            }
        }
        if self.last_rollback != Some(now) {
            before.into_iter().for_each(|(jid, places)| self.check_places(jid, &places));
        }
    }

    fn note_hold(&mut self, now: Moment, key: &Bytes, field: &Bytes, payload: &[u8]) {
        let entry = self.jobs.get_mut(&Jid::of(payload).unwrap()).unwrap();
        if entry.hold.0 != key || entry.hold.1 != field {
            entry.hold = (key.clone(), field.clone());
            entry.taken_at = now;
        }
    }

    fn note_revoked(&mut self, now: Moment, members: &[(f64, Bytes)]) {
        for (pool, identity) in &self.identities {
            if members.iter().any(|(_, member)| member == identity.as_str()) && !self.revoked.contains_key(pool) {
                self.revoked.insert(*pool, now);
                self.losses += 1;
            }
        }
    }

    fn arrive(&mut self, now: Moment, jid: Jid, key: &Bytes, payload: &[u8], before: &mut BTreeMap<Jid, Vec<Bytes>>) {
        let entry = self.jobs.entry(jid).or_insert_with(|| {
            let job = Job::parse(payload).unwrap();
            assert!(job.get("tick").is_none_or(|tick| self.ticks.insert(tick)), "a tick is enqueued twice");
            Entry {
                work: Work::of(&job),
                class: job.class().into_owned(),
                standing: Standing::of(&job, &self.settings),
                arrivals: Vec::new(),
                places: Vec::new(),
                is_done: false,
                may_be_dropped: job.class() == PERISHABLE || self.cancellations.contains_key(&jid),
                births: 0,
                left_at: now,
                first_ended_at: Moment::NEVER,
                pushes: self.pushes.get(&jid).copied().unwrap_or(1),
                taken_at: now,
                hold: Default::default(),
                was_rolled_back: false,
                owed_by: Vec::new(),
                strikes: 0,
                runs_cut_short: 0,
            }
        });
        let places = before.entry(jid).or_insert_with(|| entry.places.clone());
        entry.births += u32::from(places.is_empty());
        entry.places.push(key.clone());
        entry.arrivals.push((now, key.clone()));
        if &key[..] == b"dead" && !entry.work.behaviour.is_fatal() {
            let evidence = entry.strikes + self.losses.saturating_sub(6);
            let is_crashed =
                Job::parse(payload).unwrap().text("error_class").is_some_and(|class| class == "Posse::Crashed");
            assert!(
                is_crashed && evidence >= suspect::LIMIT,
                "an innocent is buried: {}",
                String::from_utf8_lossy(payload)
            );
        }
    }

    /// A job is in exactly one place until it is done. After a rollback it may be in none for a while, or in two.
    fn check_places(&self, jid: Jid, before: &[Bytes]) {
        let Entry { places, is_done, may_be_dropped, pushes, was_rolled_back, .. } = &self.jobs[&jid];
        assert!(places.len() <= *pushes || *was_rolled_back, "{jid:?} is in {places:?}");
        assert!(*is_done || *may_be_dropped || !places.is_empty(), "{jid:?} has gone from {before:?}, and is lost");
    }

    // ---- Runners

    pub fn start(&mut self, now: Moment, pool: PoolId, job: &Job) -> RunId {
        let (jid, class) = (Jid::of_job(job), job.class().into_owned());
        assert_eq!(job.args(), ARGS, "the bytes of {jid:?} have changed");
        self.check_overlap(jid, pool);
        self.check_limits(jid, pool);
        let entry = &self.jobs[&jid];
        for (target, during) in self.pauses.iter().filter(|_| !entry.was_rolled_back && entry.pushes == 1) {
            let is_covered = target.covers_queue(&job.queue())
                || target.covers_class(&class, &self.settings.router.catalog)
                || matches!(target, Target::Key(key, None) if entry.standing.key == Some(key.id));
            let is_taken_during =
                during.contains(&entry.taken_at) && during.contains(&now) && !self.revoked.contains_key(&pool);
            assert!(!(is_covered && is_taken_during), "{jid:?} starts in spite of the pause of {target}");
        }
        let is_taken_since = self.cancellations.get(&jid).is_some_and(|at| *at < entry.taken_at);
        assert!(
            !is_taken_since || self.last_rollback.is_some() || entry.pushes > 1,
            "{jid:?} starts though it is cancelled"
        );
        if class == UNIQUE {
            self.unique_started_at = Some(now);
        }
        self.last_run += 1;
        self.runs.insert(RunId(self.last_run), Run { jid, pool, class, queue: job.queue(), began: now });
        RunId(self.last_run)
    }

    fn check_overlap(&self, jid: Jid, pool: PoolId) {
        let entry = &self.jobs[&jid];
        for other in self.runs.values().filter(|run| run.jid == jid) {
            assert_ne!(other.pool, pool, "one pool runs {jid:?} twice at once");
            let is_cut_off = self.revoked.contains_key(&other.pool) || self.revoked.contains_key(&pool);
            assert!(is_cut_off || entry.was_rolled_back || entry.pushes > 1, "{jid:?} runs twice at once");
        }
    }

    fn check_limits(&mut self, jid: Jid, pool: PoolId) {
        assert!(
            self.runs.values().filter(|run| run.pool == pool).count() < self.threads,
            "{pool:?} is over its threads"
        );
        let entry = &self.jobs[&jid];
        // After a rollback, slots are missing until every pool has written its jobs back.
        let is_mending = self.last_rollback.is_some() && entry.taken_at < self.last_outage + seconds(10.0);
        if is_mending || self.revoked.contains_key(&pool) {
            return;
        }
        for (group, limits) in &entry.standing.limits {
            let is_free = limits.concurrency.is_none_or(|limit| self.running_in(group) < limit as usize);
            assert!(is_free, "{jid:?} passes the concurrency limit of {group:?}");
            if !entry.was_rolled_back && entry.pushes == 1 {
                self.starts.add(group, *limits, entry.taken_at);
            }
        }
    }

    fn running_in(&self, group: &Group) -> usize {
        let counted = self.runs.values().filter(|run| !self.revoked.contains_key(&run.pool));
        counted.filter(|run| self.jobs[&run.jid].standing.is_in(group)).count()
    }

    /// The simulated sidekiq-throttled lets each tenant run one such job at a time.
    pub fn is_throttled(&self, tenant: u8) -> bool {
        self.runs.values().any(|run| run.class == THROTTLED && self.jobs[&run.jid].work.tenant == tenant)
    }

    pub fn end(&mut self, now: Moment, run: RunId, end: End) {
        let run = self.runs.remove(&run).unwrap();
        let entry = self.jobs.get_mut(&run.jid).unwrap();
        entry.first_ended_at = entry.first_ended_at.min(now);
        entry.is_done |= end == End::Done;
        entry.runs_cut_short += u32::from(end == End::CutShort);
        self.history.push((run, now));
    }

    pub fn struck(&mut self, run: RunId) {
        if let Some(run) = self.runs.get(&run) {
            self.jobs.get_mut(&run.jid).unwrap().strikes += 1;
        }
    }
}
