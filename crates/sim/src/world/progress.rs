//! The checks that need a view of a whole pool, or of time passing: bounds, deadlines, idle threads and wasted boots.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::Limits;
use posse_engine::{Effect, Note};
use posse_job::suspect::{Isolation, Suspect};
use posse_protocol::exchange::Request;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Counter, Moment, Source, Subject};

use super::World;
use super::pool::Pool;
use crate::ledger::PoolId;
use crate::limits::Group;
use crate::redis::Value;
use crate::runner::Stage;
use crate::scenario::Happening;
use crate::time::{both_clocks, seconds};
use crate::work::{Behaviour, Jid, THROTTLED};

/// The longest that a thread may idle beside a job that it could run. A handover's hooks take up to two seconds.
const IDLE_LIMIT: Duration = Duration::from_secs(4);
/// What a pool may need beyond its shutdown timeout before its supervisor kills it.
const STOP_MARGIN: Duration = Duration::from_secs(20);

impl World<'_> {
    pub fn check_effect(&mut self, id: PoolId, effect: &Effect) {
        let config = &self.scenario.config;
        let pool = self.pools.get_mut(&id).unwrap();
        let record = &mut pool.record;
        if let Effect::Note(Note::Frozen(runner, _)) = effect {
            // To a job that holds Ruby's lock for that long, the kill is a fair blow.
            pool.runners[runner]
                .runs()
                .filter(|_| !pool.runners[runner].is_stalled)
                .for_each(|run| self.ledger.struck(run));
        }
        match effect {
            Effect::Launch(runner, kind) => {
                let copies = pool.runners.values().filter(|runner| runner.kind == *kind).count();
                assert!(copies < config.settings.max_app_copies, "{runner:?} is a copy too many");
                assert!(!pool.is_quiet, "a quiet pool boots a runner");
                record.reasons -= i64::from(pool.is_ready);
                assert!(record.reasons >= 0, "{runner:?} is booted for no reason");
            }
            Effect::Kill(runner) => {
                assert!(
                    pool.is_quiet || pool.runners[runner].stage >= Stage::Serving,
                    "the boot of {runner:?} is wasted"
                );
            }
            // That takes a thread too.
            Effect::Inflate(..) => record.idle_since = None,
            Effect::Task(..) => assert!(!pool.is_quiet, "a quiet pool starts a job"),
            Effect::Request(Request::Exchange(exchange)) => {
                assert!(!pool.is_quiet || exchange.room() == 0, "a quiet pool fetches")
            }
            Effect::Order(_, Order::Abort { .. }) => {
                record.reasons += 1;
                // With one copy there is no way to replace a runner but to go without.
                record.has_lost_runner |= config.settings.max_app_copies == 1 || self.scenario.listens_from.is_some();
            }
            Effect::Note(Note::Isolating(job)) => {
                let entry = &self.ledger.jobs[&Jid::of_job(job)];
                assert!(entry.runs_cut_short + self.ledger.losses >= 2, "one crash takes a job's parallelism away");
                record.reasons += 2;
                record.has_lost_runner |= self.scenario.listens_from.is_some();
            }
            Effect::Note(
                Note::RunnerGone { crash: Some(_), .. }
                | Note::Frozen(..)
                | Note::Stalled(_)
                | Note::Stuck(_)
                | Note::StuckInHooks(_)
                | Note::OverMemory { .. },
            ) => {
                record.reasons += 1;
                record.has_lost_runner = true;
            }
            Effect::Note(Note::RunnerReady(runner)) if pool.runners[runner].kind == Kind::Ruby => {
                record.has_lost_runner = false
            }
            Effect::Note(
                note @ (Note::Refused(_) | Note::BeatRefused(_) | Note::SourceRefused(..) | Note::PlaceRefused { .. }),
            ) => panic!("a sound Redis refuses: {note:?}"),
            Effect::Note(Note::LeaseLost) => {
                let is_excused =
                    self.ledger.revoked[&id] < self.fleet[pool.host].troubled_until + 2 * config.settings.lease;
                assert!(is_excused, "{id:?} has lost its lease with nothing amiss");
            }
            _ => {}
        }
    }

    /// Called each second.
    pub fn check_pool(&mut self, id: PoolId) {
        let (now, Some(pool)) = (self.now(), self.pools.get(&id)) else { return };
        let config = &self.scenario.config;
        if let Some(stopped_at) = pool.record.stopped_at {
            assert!(
                now - stopped_at.max(pool.frozen_until) < config.shutdown_timeout + STOP_MARGIN,
                "{id:?} does not stop"
            );
        }
        self.check_limits(pool);
        let is_idle = now > self.calm_at + seconds(12.0) && self.has_idle_thread(id, pool);
        let record = &mut self.pools.get_mut(&id).unwrap().record;
        record.idle_since = is_idle.then(|| record.idle_since.unwrap_or(now));
        let (idle, places) = (now - record.idle_since.unwrap_or(now), self.ledger.contents.keys());
        assert!(idle < IDLE_LIMIT, "{id:?} has a thread idle beside a job in one of {places:?}");
    }

    fn check_limits(&self, pool: &Pool) {
        let (now, config) = (self.now(), &self.scenario.config);
        for runner in pool.runners.values().filter(|runner| !runner.is_killed) {
            for run in runner.runs().map(|run| &self.ledger.runs[&run]) {
                let ran = now - run.began.max(pool.frozen_until);
                let limit = config.settings.workers.get(&run.class).and_then(|options| options.timeout);
                let allowed = match self.ledger.jobs[&run.jid].work.behaviour {
                    Behaviour::Hangs if !runner.has_frozen() => limit.map(|limit| limit + seconds(1.0)),
                    Behaviour::Hangs | Behaviour::Stubborn => {
                        limit.map(|limit| limit + 2 * config.shutdown_timeout + seconds(15.0))
                    }
                    Behaviour::Balloons if !runner.has_frozen() => Some(seconds(45.0)),
                    _ => None,
                };
                let is_heard = self.ledger.last_rollback.is_none() && self.ledger.jobs[&run.jid].pushes == 1;
                let cancelled_at = self.ledger.cancellations.get(&run.jid).filter(|_| is_heard && !runner.has_frozen());
                let since =
                    cancelled_at.map_or(Duration::ZERO, |at| now - (*at).max(run.began).max(self.calm_at).min(now));
                assert!(
                    since < 2 * config.shutdown_timeout + seconds(30.0),
                    "{:?} runs on though it is cancelled",
                    run.jid
                );
                assert!(
                    allowed.is_none_or(|allowed| ran < allowed),
                    "{:?} has run for {ran:?}, past its limit",
                    run.jid
                );
            }
        }
    }

    fn has_idle_thread(&self, id: PoolId, pool: &Pool) -> bool {
        let (now, config) = (self.now(), &self.scenario.config);
        let is_isolating = pool
            .engine
            .held()
            .any(|job| Suspect::of(job).is_some_and(|suspect| suspect.isolation() >= Isolation::Runner));
        let is_hindered = pool.runners.values().any(|runner| runner.is_stalled || !runner.can_move(now));
        let lacks_runner = pool.engine.trouble().is_some() && pool.record.has_lost_runner;
        if !pool.is_ready || pool.is_quiet || is_isolating || is_hindered || lacks_runner {
            return false;
        }
        let unused = config.capsules.iter().map(|capsule| capsule.concurrency).sum::<usize>() - pool.engine.threads();
        config.capsules.iter().enumerate().any(|(index, capsule)| {
            let threads = capsule.concurrency - if index == 0 { unused } else { 0 };
            let is_its = |queue: &QueueName| capsule.queues.iter().any(|(other, _)| other == queue);
            let busy = self.ledger.runs.values().filter(|run| run.pool == id && is_its(&run.queue)).count();
            let has_work = |(key, jids): (&bytes::Bytes, &Vec<Jid>)| {
                let source = posse_store::source_of(&String::from_utf8_lossy(key));
                source.is_some_and(|source| source.queue().is_some_and(is_its) && self.could_start(&source, jids[0]))
            };
            busy < threads && self.ledger.contents.iter().any(has_work)
        })
    }

    /// `jid` is any job in the source. One in a queue could at least be sorted.
    fn could_start(&self, source: &Source, jid: Jid) -> bool {
        let entry = &self.ledger.jobs[&jid];
        let mut limits = entry.standing.limits.iter();
        match source.waitlist() {
            Some(list) => {
                list.isolation == Isolation::None
                    && !(entry.class == THROTTLED && self.ledger.is_throttled(entry.work.tenant))
                    && limits.all(|(group, limits)| self.has_room(group, *limits))
            }
            None => limits
                .all(|(group, limits)| !matches!(group, (Subject::Queue(_), None)) || self.has_room(group, *limits)),
        }
    }

    fn has_room(&self, group: &Group, limits: Limits) -> bool {
        let key = posse_store::starts_key(&Counter { subject: group.0.clone(), key: group.1 });
        let starts = match self.server.keyspace().values.get(key.as_bytes()) {
            Some(Value::Sorted(starts)) => starts.iter().map(|(at, _)| *at as u64).collect(),
            _ => Vec::new(),
        };
        let now = both_clocks(self.now()).time.as_micros() / 1000;
        let recent = |period: Duration| starts.iter().filter(|at| **at + period.as_millis() as u64 >= now).count();
        let held = self.ledger.contents.iter().filter(|(key, _)| key.starts_with(b"posse:1:held:"));
        let held = held.flat_map(|(_, jids)| jids).filter(|jid| self.ledger.jobs[jid].standing.is_in(group)).count();
        limits.concurrency.is_none_or(|limit| held < limit as usize)
            && limits.rate.is_none_or(|rate| recent(rate.period) < rate.count as usize)
    }

    /// Whether every job has come to its end.
    pub fn is_drained(&self) -> bool {
        self.ledger.runs.is_empty()
            && self.ledger.contents.keys().all(|key| &key[..] == b"dead")
            && self.pools.values().all(|pool| pool.engine.held().next().is_none())
    }

    /// Called when the work is done, before the pools are stopped.
    pub fn check_endings(&self) {
        for (jid, entry) in &self.ledger.jobs {
            let is_owed = entry.owed_by.iter().any(|pool| !self.ledger.revoked.contains_key(pool));
            let has_ended = entry.is_done || entry.may_be_dropped || !entry.places.is_empty();
            assert!(has_ended || (entry.was_rolled_back && !is_owed), "{jid:?} was not written back, and is lost");
        }
        for (_, happening) in &self.scenario.script {
            if let Happening::Batch(plan) = happening {
                plan.check(&self.ledger, &self.server.keyspace());
            }
        }
        let ledger = &self.ledger;
        if ledger.last_outage == Moment::default() && ledger.losses == 0 {
            assert!(ledger.unique_started_at >= ledger.twin_dropped_at, "no run has followed the last dropped twin");
        }
    }

    pub fn unfinished(&self) -> Vec<(Jid, Behaviour, &[bytes::Bytes])> {
        let jobs = self.ledger.jobs.iter().map(|(jid, entry)| (*jid, entry.work.behaviour, &entry.places[..]));
        jobs.filter(|(_, _, places)| places.iter().any(|place| &place[..] != b"dead")).collect()
    }
}
