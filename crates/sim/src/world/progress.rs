//! The checks that need a view of a whole pool, or of time passing: bounds, deadlines and idle threads.

use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::Job;
use posse_job::key::KeyId;
use posse_job::suspect::{Isolation, Suspect};
use posse_protocol::{Counter, Moment, Source, Subject, Waitlist};

use super::World;
use crate::ledger::{Group, PoolId, Spot, payloads_in};
use crate::redis::Value;
use crate::scenario::LARGE;
use crate::stage::Stage;
use crate::state::Pool;
use crate::time::{both_clocks, seconds};
use crate::work::{Behaviour, Jid, THROTTLED};

/// The longest that a thread may idle beside a job that it could run. A handover's hooks take up to two seconds.
const IDLE_LIMIT: Duration = Duration::from_secs(4);
/// How long a pool may take to look again at a list of which Redis tells it nothing, with a margin.
const LOOK: Duration = Duration::from_secs(6);
/// What a pool may need beyond its shutdown timeout before its supervisor kills it.
const STOP_MARGIN: Duration = Duration::from_secs(20);

impl World<'_> {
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
        if self.ledger.last_outage == Moment::default() {
            assert!(self.bytes_held_by(pool) < config.byte_budget + 2 * LARGE[1], "{id:?} is over its byte budget");
        }
        let neglected = (now > self.calm_at + seconds(12.0)).then(|| self.list_beside_idle_thread(id, pool)).flatten();
        let record = &mut self.pools.get_mut(&id).unwrap().record;
        record.idle_since = neglected.is_some().then(|| record.idle_since.unwrap_or(now));
        let idle = now - record.idle_since.unwrap_or(now);
        assert!(idle < IDLE_LIMIT, "{id:?} has a thread idle beside a job in {neglected:?}");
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
                let is_heard = self.ledger.jobs[&run.jid].is_single();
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

    /// The payloads that Redis holds for the pool. The copies of a job that was pushed twice may differ.
    fn held_by(&self, pool: &Pool) -> Vec<Bytes> {
        payloads_in(&self.server.keyspace(), &format!("posse:1:held:{}", pool.identity).into())
    }

    fn bytes_held_by(&self, pool: &Pool) -> usize {
        self.held_by(pool).iter().map(Bytes::len).sum()
    }

    /// Whether it holds a suspect that needs a runner to itself.
    pub fn is_isolating(&self, pool: &Pool) -> bool {
        let needs_runner = |suspect: Suspect| suspect.isolation() >= Isolation::Runner;
        self.held_by(pool).iter().filter_map(|payload| Suspect::of(&Job::parse(payload).ok()?)).any(needs_runner)
    }

    /// The key of a list whose next job the pool could start now.
    fn list_beside_idle_thread(&self, id: PoolId, pool: &Pool) -> Option<Bytes> {
        let (now, config) = (self.now(), &self.scenario.config);
        let is_hindered = pool.runners.values().any(|runner| {
            runner.is_stalled || !runner.can_move(now) || (runner.stage == Stage::Starting && runner.is_failing())
        });
        let is_booting = |kind| {
            let mut runners = pool.runners.values().filter(|runner| runner.kind == kind);
            runners.clone().any(|runner| runner.stage < Stage::Serving)
                || runners.all(|runner| runner.stage > Stage::Serving)
        };
        let lacks_runner = pool.record.has_lost_runner && config.kinds.iter().copied().any(is_booting);
        let is_full = self.bytes_held_by(pool) >= config.byte_budget;
        let is_working = pool.is_ready && !pool.is_quiet;
        // A pool with the old settings may have put a lane to rest under the old limits.
        let is_settled = self.ledger.rules.are_settled(Moment(now.0 - LOOK.as_micros() as u64));
        if !is_working || !is_settled || self.is_isolating(pool) || is_hindered || lacks_runner || is_full {
            return None;
        }
        // Under `-c auto` the engine chooses how many threads to use, but never fewer than the least.
        let most = config.capsules.iter().map(|capsule| capsule.concurrency).sum::<usize>();
        let least = config.settings.concurrency.least().map_or(usize::MAX, |least| least as usize);
        let unused = (most - pool.engine.threads()).min(config.capsules[0].concurrency.saturating_sub(least));
        config.capsules.iter().enumerate().find_map(|(index, capsule)| {
            let threads = capsule.concurrency - if index == 0 { unused } else { 0 };
            let is_its = |queue: &QueueName| capsule.queues.iter().any(|(other, _)| other == queue);
            let busy = self.ledger.runs.values().filter(|run| run.pool == id && is_its(&run.queue)).count();
            let has_work = |(key, jids): &(&Bytes, &Vec<Jid>)| {
                let source = posse_store::source_of(&String::from_utf8_lossy(key));
                source.is_some_and(|source| source.queue().is_some_and(is_its) && self.could_start(&source, jids[0]))
            };
            if busy >= threads {
                return None;
            }
            self.ledger.contents.iter().find(has_work).map(|(key, _)| key.clone())
        })
    }

    /// `jid` is any job in the source. One in a queue could at least be sorted.
    fn could_start(&self, source: &Source, jid: Jid) -> bool {
        let entry = &self.ledger.jobs[&jid];
        let mut groups = entry.standing.groups.iter();
        match source.waitlist() {
            Some(list) => {
                // A job that was sorted under other settings must pass the limits of the lane that it is in.
                let is_sorted = source.lane().is_some_and(|lane| lane.key != KeyId::UNSORTED);
                let is_misplaced = is_sorted && !self.ledger.is_under_todays_rules(entry);
                let is_throttled = entry.class == THROTTLED && self.ledger.is_throttled(entry.work.tenant);
                let must_wait = is_misplaced || is_throttled || self.awaits_slow_verdict(list);
                list.isolation == Isolation::None && !must_wait && groups.all(|group| self.has_room(group))
            }
            None => groups.all(|group| !matches!(group, (Subject::Queue(_), None)) || self.has_room(group)),
        }
    }

    /// Whether this throttled waitlist may be waiting for a frozen runner to judge a job. Any frozen runner counts.
    fn awaits_slow_verdict(&self, list: &Waitlist) -> bool {
        let mut runners = self.pools.values().flat_map(|pool| pool.runners.values());
        list.class.starts_with(Waitlist::THROTTLED) && runners.any(|runner| !runner.can_move(self.now()))
    }

    /// Whether room under this limit may be kept for a list that has waited longer, and is yet to be asked again.
    fn may_be_kept_for_another_list(&self, group: &Group) -> bool {
        let Some(key) = group.1 else {
            return self.ledger.rules.refunded_at.get(group).is_some_and(|at| self.now() - *at < LOOK);
        };
        let (kind, name) = group.0.parts();
        let contenders = format!("posse:2:line:posse:2:slots:{key}:{kind}:{name}");
        matches!(self.server.keyspace().values.get(contenders.as_bytes()), Some(Value::Hash(lanes)) if lanes.len() > 1)
    }

    fn has_room(&self, group: &Group) -> bool {
        let limits = self.ledger.rules.limits(group);
        let key = posse_store::starts_key(&Counter { subject: group.0.clone(), key: group.1 });
        let starts = match self.server.keyspace().values.get(key.as_bytes()) {
            Some(Value::Sorted(starts)) => starts.iter().map(|(at, _)| *at as u64).collect(),
            _ => Vec::new(),
        };
        let now = both_clocks(self.now()).time.as_micros() / 1000;
        let recent = |period: Duration| starts.iter().filter(|at| **at + period.as_millis() as u64 >= now).count();
        let held = self.ledger.contents.iter().filter(|(key, _)| Spot::of(key) == Some(Spot::Held));
        let held =
            held.flat_map(|(_, jids)| jids).filter(|jid| self.ledger.jobs[jid].standing.groups.contains(group)).count();
        !self.may_be_kept_for_another_list(group)
            && limits.concurrency.is_none_or(|limit| held < limit as usize)
            && limits.rate.is_none_or(|rate| recent(rate.period) < rate.count as usize)
    }

    /// Whether every job has come to its end.
    pub fn is_drained(&self) -> bool {
        self.ledger.runs.is_empty()
            && self.ledger.contents.keys().all(|key| &key[..] == b"dead")
            && self.pools.values().all(|pool| pool.engine.held().next().is_none())
    }

    pub fn unfinished(&self) -> Vec<(Jid, Behaviour, &[Bytes])> {
        let jobs = self.ledger.jobs.iter().map(|(jid, entry)| (*jid, entry.work.behaviour, &entry.places[..]));
        jobs.filter(|(_, _, places)| places.iter().any(|place| &place[..] != b"dead")).collect()
    }
}
