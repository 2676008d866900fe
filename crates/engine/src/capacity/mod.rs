//! How much room there is. This is the only answer to that question, and it is derived from the table of jobs.

mod pace;
mod tuner;

use std::cell::OnceCell;
use std::time::Duration;

use posse_job::suspect::Isolation;
use posse_protocol::exchange::Limit;
use posse_protocol::runner::Kind;
use posse_protocol::{Moment, RunnerId, Source, Subject};

use self::pace::{MAX_BATCH, Pace, SHORT};
pub(crate) use self::tuner::Reading;
use self::tuner::Tuner;
use crate::config::Config;
use crate::context::Context;
use crate::jobs::{Held, Jobs};
use crate::runners::Runners;

/// A pool stops fetching while this many jobs wait for a run with the same jid.
const MAX_COPIES: usize = 1000;

pub(crate) struct Capacity {
    /// One for each capsule.
    paces: Vec<Pace>,
    /// For the first capsule, under `-c auto`.
    tuner: Option<Tuner>,
    pub is_log_congested: bool,
    /// Why the pool has not been fetching, in words that follow its name.
    pub stall: Option<&'static str>,
    blocked_since: Option<Moment>,
}

/// What one capsule can take in one exchange.
pub(crate) struct Room<'a> {
    pub jobs: usize,
    capsule: usize,
    threads: usize,
    held: &'a Jobs,
    runners: &'a Runners,
    threads_for_limited: OnceCell<usize>,
    has_offered_suspects: bool,
}

impl Capacity {
    pub fn new(config: &Config) -> Self {
        let bounds = config.settings.concurrency.least().zip(config.capsules.first());
        Self {
            paces: vec![Pace::default(); config.capsules.len()],
            tuner: bounds.map(|(least, capsule)| Tuner::new(least as usize, capsule.concurrency)),
            is_log_congested: false,
            stall: None,
            blocked_since: None,
        }
    }

    pub fn finished(&mut self, capsule: usize, took: Duration, now: Moment) {
        self.paces[capsule].finished(took, now);
    }

    /// A run has ended, however it did.
    pub fn ran(&mut self, took: Duration, cpu: Duration) {
        self.tuner.iter_mut().for_each(|tuner| tuner.ended(took, cpu));
    }

    pub fn tune(&mut self, reading: Reading, jobs: &Jobs) {
        self.tuner.iter_mut().for_each(|tuner| tuner.tune(reading, in_hand(jobs, 0)));
    }

    /// How many of a capsule's threads may have jobs.
    pub fn threads(&self, config: &Config, capsule: usize) -> usize {
        self.tuner.as_ref().filter(|_| capsule == 0).map_or(config.capsules[capsule].concurrency, Tuner::threads)
    }

    pub fn has_free_thread(&self, config: &Config, jobs: &Jobs, capsule: usize) -> bool {
        jobs.on_threads(capsule) < self.threads(config, capsule)
    }

    /// Whether a runner has no thread that must be left idle. It would start any job that was queued in it there.
    pub fn uses_all_threads(&self, config: &Config, capsule: usize) -> bool {
        self.threads(config, capsule) == config.capsules[capsule].concurrency
    }

    pub fn exchanged(&mut self, round_trip: Duration) {
        self.paces.iter_mut().for_each(|pace| pace.exchanged(round_trip));
    }

    pub fn budget(config: &Config, jobs: &Jobs) -> usize {
        config.byte_budget.saturating_sub(jobs.bytes())
    }

    /// Whether any job that came could be started. Its class is not known beforehand.
    pub fn is_open(&self, cx: &Context<'_>, jobs: &Jobs, runners: &Runners) -> bool {
        Self::budget(cx.config, jobs) > 0 && self.obstacle(cx, jobs, runners).is_none()
    }

    /// What keeps the pool from fetching, other than being full.
    fn obstacle(&self, cx: &Context<'_>, jobs: &Jobs, runners: &Runners) -> Option<&'static str> {
        if self.is_log_congested {
            Some("is waiting for its log to be read")
        } else if jobs.copies() >= MAX_COPIES {
            Some("holds too many jobs that wait for a run with the same jid")
        } else if cx.config.kinds.iter().any(|kind| open_runner(cx, jobs, runners, *kind).is_none()) {
            Some("has no runner that may take jobs")
        } else {
            None
        }
    }

    /// Called now and then. An obstacle that is there twice, a second apart, is a stall.
    pub fn watch(&mut self, cx: &Context<'_>, jobs: &Jobs, runners: &Runners) {
        let obstacle = self.obstacle(cx, jobs, runners);
        self.blocked_since = obstacle.and(self.blocked_since.or(Some(cx.now)));
        self.stall = obstacle.filter(|_| self.blocked_since.is_some_and(|since| (cx.now - since).as_secs() >= 1));
    }

    /// Ends a stall as soon as its obstacle has gone, and not only at the next [`watch`](Self::watch).
    pub fn tend(&mut self, cx: &Context<'_>, jobs: &Jobs, runners: &Runners) {
        if self.stall.is_some() {
            self.watch(cx, jobs, runners);
        }
    }

    pub fn room<'a>(&mut self, cx: &Context<'_>, jobs: &'a Jobs, runners: &'a Runners, capsule: usize) -> Room<'a> {
        // One thread is how an app asks for jobs in order, and a job that is taken back could be overtaken.
        let threads = self.threads(cx.config, capsule);
        let ahead = if threads == 1 { 0 } else { self.paces[capsule].ahead(cx.now) };
        let lacking = (threads + ahead).saturating_sub(in_hand(jobs, capsule)).min(threads + MAX_BATCH);
        Room {
            jobs: if self.is_open(cx, jobs, runners) { lacking } else { 0 },
            capsule,
            threads,
            held: jobs,
            runners,
            threads_for_limited: OnceCell::new(),
            has_offered_suspects: false,
        }
    }

    /// Whether the threads have so much in hand that waiting would only make the next batch bigger.
    pub fn has_plenty(&mut self, cx: &Context<'_>, jobs: &Jobs) -> bool {
        (0..self.paces.len()).all(|capsule| {
            let (threads, pace) = (self.threads(cx.config, capsule), &mut self.paces[capsule]);
            pace.ahead(cx.now) > 1 && in_hand(jobs, capsule) > threads + pace.reserve(cx.now)
        })
    }
}

impl Room<'_> {
    /// The most to take from a waitlist, where that is less than from a queue.
    pub fn most(&self, cx: &Context<'_>, source: &Source, limits: &[Limit]) -> Option<usize> {
        let is_of_class = |limit: &Limit| matches!(limit.counter.subject, Subject::Class(_));
        let list =
            source.waitlist().filter(|list| list.isolation > Isolation::None || limits.iter().any(is_of_class))?;
        // A job that is fetched ahead would keep a slot from a pool that could use it.
        let threads = *self.threads_for_limited.get_or_init(|| self.threads.saturating_sub(self.lasting(cx.now)));
        Some(threads.min(match list.isolation {
            Isolation::None => threads,
            _ if self.has_offered_suspects => 0,
            Isolation::Few => (self.threads / 4).max(1).saturating_sub(self.held.isolated().count()),
            Isolation::Runner | Isolation::Host => self.can_isolate(cx, cx.config.kind_of(&list.class)).into(),
        }))
    }

    /// The room for suspects is offered to one waitlist at a time, so that several cannot each fill it.
    pub fn offer(&mut self, source: &Source) {
        self.has_offered_suspects |= source.waitlist().is_some_and(|list| list.isolation > Isolation::None);
    }

    /// The jobs that will not free a thread in a moment.
    fn lasting(&self, now: Moment) -> usize {
        let is_lasting = |held: &Held| match held.is_rationed() {
            true => held.has_thread() || held.is_in_line(),
            false => held.is_executing() && held.has_thread() && now - held.since() > SHORT,
        };
        self.held.iter().filter(|held| held.capsule == self.capsule && is_lasting(held)).count()
    }

    /// With a bound of one copy the only way is to let the runner run dry.
    fn can_isolate(&self, cx: &Context<'_>, kind: Kind) -> bool {
        let is_idle = self.runners.serving(kind).is_some_and(|runner| !self.held.is_in_use(runner));
        self.held.lone().is_none()
            && (is_idle || self.runners.has_spare(cx, kind) || self.runners.max_copies(cx, kind) == 1)
    }
}

/// The runner that ordinary jobs of this kind go to. There is none while it is kept for a suspect.
pub(crate) fn open_runner(cx: &Context<'_>, jobs: &Jobs, runners: &Runners, kind: Kind) -> Option<RunnerId> {
    let runner = runners.serving(kind)?;
    let is_kept = jobs.lone().filter(|lone| lone.kind == kind).is_some_and(|lone| match lone.runner() {
        Some(its_own) => its_own == runner,
        None => lone.is_in_line() && runners.is_clearing(cx, kind, lone.since()),
    });
    (!is_kept).then_some(runner)
}

/// The jobs that have a thread in any runner, even one that is draining, or are in line for one.
fn in_hand(jobs: &Jobs, capsule: usize) -> usize {
    jobs.on_threads(capsule) + jobs.count(capsule, None)
}

#[cfg(test)]
mod tests {
    use posse_config::{Concurrency, Limits};
    use posse_protocol::{Counter, Waitlist};

    use super::*;
    use crate::jobs::Stage;
    use crate::testing::{Bench, lane, waitlist};

    const ALONE: &str = r#""posse_crash":{"crashes":3}"#;

    fn serving(bench: &mut Bench) -> (Jobs, Runners, Capacity) {
        let mut runners = Runners::new(&bench.cx());
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        (Jobs::default(), runners, Capacity::new(&bench.config))
    }

    fn suspects(isolation: Isolation) -> Source {
        Source::Waitlist(Waitlist::new("A", "default".into(), isolation))
    }

    #[test]
    fn there_is_room_only_for_what_could_start() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let (mut runners, mut capacity) = (Runners::new(&bench.cx()), Capacity::new(&bench.config));
        let mut room = |bench: &mut Bench, jobs: &Jobs, runners: &Runners| {
            let room = capacity.room(&bench.cx(), jobs, runners, 0);
            let list = |isolation| Waitlist::new("A", "default".into(), isolation);
            let most = |isolation| room.most(&bench.cx(), &Source::Waitlist(list(isolation)), &[]);
            (room.jobs, [Isolation::None, Isolation::Few, Isolation::Runner].map(most))
        };
        assert_eq!(room(&mut bench, &jobs, &runners).0, 0, "no runner is ready");

        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        bench.run(&mut jobs, 1, "");
        assert_eq!(room(&mut bench, &jobs, &runners), (3, [None, Some(1), Some(1)]));
        bench.run(&mut jobs, 2, r#""posse_crash":{"crashes":2}"#);
        assert_eq!(room(&mut bench, &jobs, &runners), (2, [None, Some(0), Some(1)]));
        let lone = bench.run(&mut jobs, 3, r#""posse_crash":{"crashes":3}"#);
        assert_eq!(room(&mut bench, &jobs, &runners), (0, [None, Some(0), Some(0)]));
        jobs.end_isolation(lone);
        assert_eq!(room(&mut bench, &jobs, &runners).0, 1);
    }

    #[test]
    fn short_jobs_are_fetched_ahead_a_batch_at_a_time_but_never_for_one_thread() {
        for (threads, finished, room) in [(4, 10, 24), (4, 1000, 404), (1, 10, 1)] {
            let mut bench = Bench::new();
            bench.config.capsules[0].concurrency = threads;
            let (jobs, runners, mut capacity) = serving(&mut bench);
            (0..finished).for_each(|_| capacity.finished(0, Duration::ZERO, bench.now));
            assert_eq!(capacity.room(&bench.cx(), &jobs, &runners, 0).jobs, room);
        }
    }

    #[test]
    fn a_pool_has_plenty_while_it_holds_more_than_its_threads_and_its_reserve() {
        let has_plenty = |finished, took, held| {
            let mut bench = Bench::new();
            let (mut jobs, _, mut capacity) = serving(&mut bench);
            capacity.exchanged(Duration::from_millis(4));
            (0..finished).for_each(|_| capacity.finished(0, Duration::from_millis(took), bench.now));
            (1..=held).for_each(|id| _ = bench.hold(&mut jobs, id, ""));
            capacity.has_plenty(&bench.cx(), &jobs)
        };
        assert_eq!([has_plenty(10, 0, 11), has_plenty(10, 0, 12), has_plenty(10, 50, 12)], [false, true, false]);
    }

    #[test]
    fn a_pool_closes_at_its_byte_budget_and_at_a_thousand_copies() {
        let mut bench = Bench::new();
        let (mut jobs, runners, capacity) = serving(&mut bench);
        for id in 1..=1000 {
            assert!(capacity.is_open(&bench.cx(), &jobs, &runners));
            let id = bench.hold(&mut jobs, id, r#""jid":"a""#);
            jobs.advance(id, Stage::SameJid, bench.now);
        }
        assert!(!capacity.is_open(&bench.cx(), &jobs, &runners));
        jobs.remove(posse_protocol::JobId(1));
        for (budget, is_open) in [(999 * 11, false), (999 * 11 + 1, true)] {
            bench.config.byte_budget = budget;
            assert_eq!(capacity.is_open(&bench.cx(), &jobs, &runners), is_open);
        }
    }

    #[test]
    fn under_auto_only_the_first_capsule_is_tuned_and_by_the_jobs_that_end() {
        let mut bench = Bench::new();
        bench.settings().concurrency = Concurrency::Auto { min: 2, max: 50 };
        bench.config.capsules[0].concurrency = 50;
        bench.config.capsules.push(bench.config.capsules[0].clone());
        let (jobs, _, mut capacity) = serving(&mut bench);
        let state = |capacity: &Capacity| {
            [0, 1].map(|capsule| {
                (capacity.threads(&bench.config, capsule), capacity.uses_all_threads(&bench.config, capsule))
            })
        };
        assert_eq!(state(&capacity), [(20, false), (50, true)]);
        for at in [0, 1] {
            capacity.ran(Duration::ZERO, Duration::ZERO);
            capacity.tune(Reading { runner: RunnerId::FIRST, at: Moment(at), cpu: Duration::ZERO }, &jobs);
        }
        assert_eq!(state(&capacity), [(50, true); 2]);
    }

    #[test]
    fn a_limited_class_is_asked_only_for_the_threads_that_are_free_or_soon_will_be() {
        let mut bench = Bench::new();
        bench.config.capsules[0].concurrency = 8;
        let (mut jobs, runners, mut capacity) = serving(&mut bench);
        let counter = |key| Counter { subject: Subject::Class("A".into()), key };
        bench.run(&mut jobs, 1, "");
        bench.hold(&mut jobs, 2, "");
        for (id, key, stage) in
            [(3, None, Stage::Waiting), (4, None, Stage::Settling), (5, Some(lane("A", "").key), Stage::Waiting)]
        {
            let mut held = bench.taken(Source::Lane(lane("A", "")), id, "");
            held.counters.push(counter(key));
            jobs.insert(held, stage);
        }
        let limits = [Limit { counter: counter(None), limits: Limits::default(), limit_fetch: None }];
        let mut most_after = |seconds| {
            let cx = &bench.after(seconds);
            capacity.room(cx, &jobs, &runners, 0).most(cx, &Source::Waitlist(waitlist("A")), &limits)
        };
        assert_eq!([0.02, 0.001].map(&mut most_after), [Some(7), Some(6)]);
    }

    #[test]
    fn suspects_get_a_quarter_of_the_threads_offered_to_one_waitlist_at_a_time() {
        let mut bench = Bench::new();
        bench.config.capsules[0].concurrency = 12;
        let (jobs, runners, mut capacity) = serving(&mut bench);
        let mut room = capacity.room(&bench.cx(), &jobs, &runners, 0);
        let offered = [Isolation::None, Isolation::Few, Isolation::Few, Isolation::None].map(|isolation| {
            room.offer(&suspects(isolation));
            room.most(&bench.cx(), &suspects(Isolation::Few), &[]).unwrap()
        });
        assert_eq!(offered, [3, 0, 0, 0]);
    }

    #[test]
    fn a_job_that_needs_a_runner_to_itself_is_taken_only_if_one_can_be_had() {
        for (copies, is_busy, most) in [(2, false, 1), (2, true, 0), (3, true, 1), (1, true, 1)] {
            let mut bench = Bench::new();
            let (mut jobs, mut runners, mut capacity) = serving(&mut bench);
            // The first runner is left draining beside the second.
            bench.run(&mut jobs, 1, "");
            runners.signalled(&mut bench.cx(), RunnerId::FIRST);
            runners.tend(&mut bench.after(0.5), &jobs, true);
            runners.ready(&mut bench.cx(), RunnerId(2));
            let id = bench.hold(&mut jobs, 2, "");
            jobs.assign(id, Stage::Running, is_busy.then_some(RunnerId(2)), bench.now);
            bench.settings().max_app_copies = copies;
            let room = capacity.room(&bench.cx(), &jobs, &runners, 0);
            assert_eq!(room.most(&bench.cx(), &suspects(Isolation::Runner), &[]), Some(most), "{copies} {is_busy}");
        }
    }

    #[test]
    fn a_runner_is_kept_clear_for_a_waiting_suspect_for_two_seconds() {
        let mut bench = Bench::new();
        let (mut jobs, runners, _) = serving(&mut bench);
        let id = bench.hold(&mut jobs, 1, ALONE);
        jobs.advance(id, Stage::Isolating, bench.now);
        let mut is_open_after =
            |jobs: &Jobs, seconds| open_runner(&bench.after(seconds), jobs, &runners, Kind::Ruby).is_some();
        assert_eq!([is_open_after(&jobs, 1.9), is_open_after(&jobs, 0.1)], [false, true]);
        jobs.assign(id, Stage::Running, Some(RunnerId(9)), Moment::NEVER);
        assert!(is_open_after(&jobs, 0.0), "it runs elsewhere");
        jobs.assign(id, Stage::SameJid, None, Moment(u64::MAX / 2));
        assert!(is_open_after(&jobs, 0.0), "it is not in line");
    }
}
