//! What Redis must hear for the sake of limits and fair order: slots, thread time and verdicts.

use std::time::Duration;

use posse_config::Weight;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{Charge, Exchange, Verdict};
use posse_protocol::{Counter, End, Lane, Moment, Place, Subject, Waitlist};

use crate::context::Context;
use crate::fetching::{Fetching, class_path, key_path};
use crate::jobs::{Held, Jobs, Stage};

/// How often the lanes of long jobs are charged. It must be well below `DEPOSIT` in `lanes.lua`.
const CHARGING: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Accounts {
    pub verdicts: Vec<(Lane, Verdict)>,
    /// When Redis was last told that a job from a lane had ended.
    pub last_ending: Moment,
    charge_at: Option<Moment>,
    /// The version of the controls when the jobs last claimed their slots, and whether the pool was quiet.
    claimed_under: (String, bool),
    /// Whether the exchange in which jobs claimed their slots may have been lost.
    pub are_slots_in_doubt: bool,
}

impl Accounts {
    pub fn admitted(&mut self, held: &Held, now: Moment) {
        if takes_turns(held) {
            self.charge_at.get_or_insert(now + CHARGING);
        }
    }

    /// Lets the job's lane give its next job, or tells it how long to rest.
    pub fn give_verdict(&mut self, cx: &Context<'_>, held: &mut Held, fetching: &mut Fetching, verdict: Verdict) {
        held.owes_verdict = false;
        if let Some(lane) = held.hold.source.lane() {
            fetching.fill(cx, &lane.list);
            self.verdicts.push((lane.clone(), verdict));
        }
    }

    /// Adds what does not come with a job's outcome.
    pub fn gather(
        &mut self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        fetching: &mut Fetching,
        is_quiet: bool,
        exchange: &mut Exchange,
    ) {
        exchange.verdicts.append(&mut self.verdicts);
        if std::mem::take(&mut self.are_slots_in_doubt) {
            for held in jobs.iter().filter(|held| is_working(held)) {
                exchange.new_slots.extend(held.counters.iter().map(|counter| (held.hold.clone(), counter.clone())));
            }
        }
        if (fetching.controls_version(), is_quiet) != (&self.claimed_under.0, self.claimed_under.1) {
            self.claimed_under = (fetching.controls_version().into(), is_quiet);
            // A quiet pool is being replaced, perhaps by one whose settings have new limits.
            if is_quiet || fetching.may_have_limits() {
                claim_slots(cx, jobs, fetching, exchange);
            }
        }
        if self.charge_at.is_some_and(|at| cx.is_due(at)) {
            let in_lanes = jobs.select(takes_turns);
            self.charge_at = (!in_lanes.is_empty()).then_some(cx.now + CHARGING);
            for id in in_lanes {
                if let Some(held) = jobs.get_mut(id).filter(|held| held.is_running()) {
                    let ran = cx.now - held.since();
                    charge(cx, fetching, exchange, held.hold.source.lane(), ran.saturating_sub(held.charged));
                    held.charged = ran;
                }
            }
            self.charge_at.iter().for_each(|at| _ = cx.is_due(*at));
        }
    }

    /// Adds what follows from this job's leaving the pool.
    pub fn close(&mut self, cx: &Context<'_>, held: &Held, fetching: &mut Fetching, exchange: &mut Exchange) {
        let slots = || held.counters.iter().map(|counter| (held.hold.clone(), counter.clone()));
        exchange.freed.extend(slots());
        if held.started_at.is_none() {
            exchange.refunds.extend(slots());
            exchange.refunded_lanes.extend(fetching.lanes_that_share_limits_with(held));
        } else if let Some(lane) = held.hold.source.lane() {
            self.last_ending = cx.now;
            charge(cx, fetching, exchange, Some(lane), held.took.saturating_sub(held.charged));
        }
        if held.hold.source.waitlist().is_some() || !held.counters.is_empty() {
            fetching.free_slots(cx, held);
        }
        let put = held.settlement.as_ref().and_then(|settlement| settlement.put.as_ref());
        // A job that returns to its lane wakes the lane without a verdict.
        let is_returning = put.is_some_and(|put| matches!(put.place, Place::Lane(_, End::Front)));
        if let Some(lane) = held.hold.source.lane().filter(|_| held.owes_verdict && !is_returning) {
            exchange.verdicts.push((lane.clone(), Verdict::Next));
        }
        if let Some(Place::Lane(lane, _)) = put.map(|put| &put.place) {
            charge(cx, fetching, exchange, Some(lane), Duration::ZERO);
            fetching.fill(cx, &lane.list);
            if let (None, Some(path)) = (fetching.registered_path(&lane.list), key_path(cx.config, held)) {
                exchange.key_paths.insert(lane.list.clone(), path.clone());
            }
        }
    }
}

/// Whether the job is from a key's lane. The unsorted lane has no rival, so its long jobs need not be charged as they run.
fn takes_turns(held: &Held) -> bool {
    held.hold.source.lane().is_some_and(|lane| lane.key != KeyId::UNSORTED)
}

/// A charge of nothing is worth sending only for the weight.
fn charge(cx: &Context<'_>, fetching: &mut Fetching, exchange: &mut Exchange, lane: Option<&Lane>, time: Duration) {
    let Some(lane) = lane else { return };
    if let Some(last) = exchange.charges.last_mut().filter(|last| last.lane == *lane) {
        last.time += time;
        return;
    }
    let weight = fetching.terms(cx, &posse_protocol::Source::Waitlist(lane.list.clone())).weight(lane.key);
    if !time.is_zero() || weight != Weight::default() {
        exchange.charges.push(Charge { lane: lane.clone(), time, weight });
    }
}

/// Whether the job is running, or is to run.
fn is_working(held: &Held) -> bool {
    let is_waiting = held.is_in_line() || matches!(held.stage(), Stage::SameJid);
    (held.has_thread() || is_waiting) && held.settlement.is_none() && !matches!(held.stage(), Stage::Settling)
}

/// Gives each job that is to run a slot under every limit that it could come to have.
fn claim_slots(cx: &Context<'_>, jobs: &mut Jobs, fetching: &Fetching, exchange: &mut Exchange) {
    for id in jobs.select(is_working) {
        let Some(held) = jobs.get_mut(id) else { continue };
        let key = key_of(held, fetching);
        // A class that has keys of its own is not under its queue's limits for each key.
        let key_in_queue = key.filter(|_| class_path(&cx.config.settings, &held.job.class()).is_none());
        let subjects = [(Subject::Class(held.job.class().into()), key), (Subject::Queue(held.queue()), key_in_queue)];
        for (subject, key) in subjects {
            for key in [None].into_iter().chain(key.map(Some)) {
                let counter = Counter { subject: subject.clone(), key };
                if !held.counters.contains(&counter) {
                    exchange.new_slots.push((held.hold.clone(), counter.clone()));
                    held.counters.push(counter);
                }
            }
        }
    }
}

/// That of its lane, or else the one that it would have if it were sorted now.
fn key_of(held: &Held, fetching: &Fetching) -> Option<KeyId> {
    let path = |class: &str| fetching.registered_path(&Waitlist::new(class, held.queue(), Isolation::None));
    let read = || path(&held.job.class()).or_else(|| path(Waitlist::ANY_CLASS)).map(|path| path.id_in(&held.job));
    held.hold.source.lane().map(|lane| lane.key).filter(|key| *key != KeyId::UNSORTED).or_else(read)
}

#[cfg(test)]
mod tests {
    use posse_config::Flow;
    use posse_protocol::{Controls, JobId, RunnerId, Source};

    use super::*;
    use crate::settle::{Outcome, settle};
    use crate::testing::{Bench, lane, names, waitlist};

    struct Pool {
        bench: Bench,
        jobs: Jobs,
        fetching: Fetching,
        accounts: Accounts,
    }

    impl Pool {
        /// The class A is fair, and its key "heavy" has a weight.
        fn new() -> Self {
            let mut bench = Bench::new();
            let weights = [(KeyId::of("heavy"), "5".parse().unwrap())].into();
            bench.settings().workers.entry("A".into()).or_default().flow =
                Flow { fair_by: "args.0".parse().ok(), weights, ..Flow::default() };
            Self { fetching: Fetching::new(&bench.config), bench, jobs: Jobs::default(), accounts: Accounts::default() }
        }

        fn add(&mut self, source: Source, stage: Stage) -> JobId {
            let id = JobId(self.jobs.iter().count() as u64 + 1);
            let held = self.bench.taken(source, id.0, r#""class":"A","args":["acme"]"#);
            self.accounts.admitted(&held, self.bench.now);
            let runner = matches!(stage, Stage::Running).then_some(RunnerId::FIRST);
            self.jobs.insert(held, Stage::Waiting);
            self.jobs.assign(id, stage, runner, self.bench.now);
            id
        }

        fn gather(&mut self, seconds: f64, is_quiet: bool) -> Exchange {
            let mut exchange = Exchange::default();
            self.accounts.gather(
                &mut self.bench.after(seconds),
                &mut self.jobs,
                &mut self.fetching,
                is_quiet,
                &mut exchange,
            );
            exchange
        }

        fn close(&mut self, id: JobId, exchange: &mut Exchange) {
            self.accounts.close(&self.bench.cx(), self.jobs.get(id).unwrap(), &mut self.fetching, exchange);
        }
    }

    fn charged(exchange: &Exchange) -> Vec<u128> {
        exchange.charges.iter().map(|charge| charge.time.as_millis()).collect()
    }

    #[test]
    fn a_lane_is_charged_twice_a_second_for_its_running_jobs_and_for_the_rest_at_their_end() {
        let mut pool = Pool::new();
        let ids =
            [Stage::Running, Stage::Running, Stage::Waiting].map(|stage| pool.add(Source::Lane(lane("A", "k")), stage));
        pool.add(Source::Lane(lane("A", "other")), Stage::Running);
        pool.add(Source::Lane(waitlist("A").unsorted()), Stage::Running);
        let charges = [0.4, 0.2, 0.4, 0.1].map(|seconds| charged(&pool.gather(seconds, false)));
        assert_eq!(charges, [vec![], vec![1200, 600], vec![], vec![1000, 500]]);

        let (held, mut exchange) = (pool.jobs.get_mut(ids[0]).unwrap(), Exchange::default());
        held.started_at = Some(Default::default());
        held.took = Duration::from_millis(1300);
        pool.close(ids[0], &mut exchange);
        assert_eq!((charged(&exchange), pool.accounts.last_ending), (vec![200], pool.bench.now));
    }

    #[test]
    fn a_job_that_joins_a_lane_brings_the_keys_weight_and_the_waitlists_path() {
        for (key, charges) in [("plain", 0), ("heavy", 1)] {
            let (mut pool, mut exchange) = (Pool::new(), Exchange::default());
            let id = pool.add(Source::Queue("default".into()), Stage::Sorting);
            let put = Place::Lane(lane("A", key), End::Back).unchanged();
            settle(&mut pool.bench.cx(), &mut pool.jobs, id, Outcome::Passed(Some(put)));
            pool.close(id, &mut exchange);
            assert_eq!((exchange.charges.len(), exchange.key_paths.len()), (charges, 1));
        }
    }

    #[test]
    fn a_job_frees_its_slots_and_wakes_their_lists_and_is_refunded_only_if_it_never_started() {
        for has_started in [false, true] {
            let (mut pool, mut exchange) = (Pool::new(), Exchange::default());
            let (id, list) =
                (pool.add(Source::Queue("default".into()), Stage::Settling), Source::Waitlist(waitlist("A")));
            let held = pool.jobs.get_mut(id).unwrap();
            held.counters.push(Counter { subject: Subject::Class("A".into()), key: None });
            held.started_at = has_started.then(Default::default);
            pool.fetching.answered(&mut pool.bench.cx(), list, posse_protocol::exchange::Left::Limited(None), false);
            pool.close(id, &mut exchange);
            assert_eq!((exchange.freed.len(), exchange.refunds.len()), (1, usize::from(!has_started)));
        }
    }

    #[test]
    fn a_refund_of_a_keys_start_names_its_lane_in_each_waitlist_under_that_limit() {
        let (mut pool, mut exchange) = (Pool::new(), Exchange::default());
        let elsewhere = Waitlist::new("B", "other".into(), Isolation::None);
        let waitlists = [(waitlist("B"), None), (elsewhere, None)].into();
        pool.fetching.obey(&mut pool.bench.cx(), Controls { waitlists, ..Controls::default() });
        let id = pool.add(Source::Lane(lane("A", "acme")), Stage::Settling);
        let counter = Counter { subject: Subject::Queue("default".into()), key: Some(KeyId::of("acme")) };
        pool.jobs.get_mut(id).unwrap().counters.push(counter);
        pool.close(id, &mut exchange);
        assert_eq!(exchange.refunded_lanes, [lane("A", "acme"), lane("B", "acme")].into());
    }

    #[test]
    fn jobs_that_are_to_run_claim_slots_when_the_controls_change_and_again_after_a_doubt() {
        let mut pool = Pool::new();
        pool.add(Source::Queue("default".into()), Stage::Running);
        pool.add(Source::Lane(lane("A", "own")), Stage::Waiting);
        pool.add(Source::Lane(waitlist("A").unsorted()), Stage::Running);
        pool.add(Source::Queue("default".into()), Stage::SameJid);
        let leaving = pool.add(Source::Queue("default".into()), Stage::Running);
        pool.jobs.advance(leaving, Stage::Settling, pool.bench.now);
        assert_eq!(pool.gather(0.0, false).new_slots.len(), 0);

        let waitlists = [(waitlist(Waitlist::ANY_CLASS), "args.0".parse().ok())].into();
        pool.fetching.obey(&mut pool.bench.cx(), Controls { version: "1".into(), waitlists, ..Controls::default() });
        let slots = pool.gather(0.0, false).new_slots;
        let keys = slots.iter().filter_map(|(hold, counter)| Some((hold.id.0, counter.key?)));
        assert_eq!(
            Vec::from_iter(keys),
            [(1, "acme"), (2, "own"), (3, "acme"), (4, "acme")].map(|(id, key)| (id, KeyId::of(key)))
        );
        assert_eq!([slots.len(), pool.gather(0.0, true).new_slots.len()], [12, 0]);
        pool.accounts.are_slots_in_doubt = true;
        assert_eq!([(); 2].map(|()| pool.gather(0.0, true).new_slots.len()), [12, 0]);
    }

    #[test]
    fn a_job_claims_its_keys_slot_in_the_queue_unless_its_class_has_keys_of_its_own() {
        for (class, subjects) in [("A", "Class"), ("B", "Class Queue")] {
            let mut pool = Pool::new();
            let held = pool.bench.taken(Source::Lane(lane(class, "acme")), 1, &format!(r#""class":"{class}""#));
            pool.jobs.insert(held, Stage::Waiting);
            let counters = pool.gather(0.0, true).new_slots.into_iter().map(|(_, counter)| counter);
            assert_eq!(names(counters.filter(|its| its.key.is_some()).map(|its| its.subject)), subjects);
        }
    }

    #[test]
    fn a_pool_with_no_limits_claims_slots_only_once_it_is_quiet() {
        let mut pool = Pool::new();
        pool.bench = Bench::new();
        pool.fetching = Fetching::new(&pool.bench.config);
        pool.add(Source::Queue("default".into()), Stage::Running);
        pool.fetching.obey(&mut pool.bench.cx(), Controls { version: "1".into(), ..Controls::default() });
        assert_eq!([false, true].map(|is_quiet| pool.gather(0.0, is_quiet).new_slots.len()), [0, 2]);
    }
}
