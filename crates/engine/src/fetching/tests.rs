//! What a pool asks of which list, and when.

use posse_config::{Flow, Limits, Rate};
use posse_job::key::{Key, KeyId};
use posse_protocol::exchange::{Rank, Take};
use posse_protocol::runner::Kind;
use posse_protocol::{Lane, Override, Part, RunnerId, Target};

use super::*;
use crate::capacity::Capacity;
use crate::jobs::{Jobs, Stage};
use crate::runners::Runners;
use crate::testing::{Bench, lane, waitlist};

struct Pool {
    bench: Bench,
    fetching: Fetching,
    jobs: Jobs,
}

impl Pool {
    fn new(configure: impl FnOnce(&mut Bench), controls: Controls) -> Self {
        let mut bench = Bench::new();
        configure(&mut bench);
        let mut fetching = Fetching::new(&bench.config);
        fetching.obey(&mut bench.cx(), controls);
        bench.take_effects();
        Self { bench, fetching, jobs: Jobs::default() }
    }

    fn plain() -> Self {
        Self::new(|_| {}, Controls::default())
    }

    /// The sorts and then the takes that the pool asks for, after this many seconds more.
    fn takes(&mut self, seconds: f64) -> Vec<Take> {
        let Self { bench, fetching, jobs } = self;
        let (mut runners, mut capacity) = (Runners::new(&bench.cx()), Capacity::new(&bench.config));
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        bench.take_effects();
        let cx = &mut bench.after(seconds);
        fetching.tend(cx);
        fetching.end_rests(cx);
        let (sorts, mut room) = (fetching.plan_sorts(cx, jobs), capacity.room(cx, jobs, &runners, 0));
        [sorts, fetching.plan(cx, 0, &mut room)].concat()
    }

    /// The same as text: each share, and the name of the queue or the waitlist's class.
    fn asked(&mut self, seconds: f64) -> String {
        let name = |source: &Source| {
            source.waitlist().map_or(source.queue().unwrap().to_string(), |list| list.class.to_string())
        };
        Vec::from_iter(self.takes(seconds).iter().map(|take| format!("{} {}", take.share, name(&take.source))))
            .join(", ")
    }

    /// Gives the notes that follow.
    fn answered(&mut self, source: Source, left: Left, was_sort: bool) -> String {
        self.fetching.answered(&mut self.bench.cx(), source, left, was_sort);
        self.bench.seen()
    }

    fn obey(&mut self, controls: Controls) {
        self.fetching.obey(&mut self.bench.cx(), controls);
    }

    fn pushed(&mut self) -> &mut Self {
        self.fetching.wake(&self.bench.cx(), &queue());
        self
    }

    fn terms(&mut self, source: &Source) -> Arc<Terms> {
        self.fetching.terms(&self.bench.cx(), source)
    }

    /// Where a job of the class A, with these members, goes from this source.
    fn route(&mut self, source: Source, members: &str, known: &Known) -> Route {
        let held = self.bench.taken(source, 1, &format!(r#""class":"A","args":["acme"]{members}"#));
        self.fetching.route(&self.bench.cx(), &held, known)
    }
}

fn queue() -> Source {
    Source::Queue("default".into())
}

fn list(class: &str) -> Source {
    Source::Waitlist(waitlist(class))
}

fn listing(classes: &[&str]) -> Controls {
    Controls { waitlists: classes.iter().map(|class| (waitlist(class), None)).collect(), ..Controls::default() }
}

fn pausing(target: Target) -> Controls {
    Controls { pauses: vec![Pause { target, until: None }], ..Controls::default() }
}

fn overriding(subject: Subject, part: Part) -> Controls {
    let change = Override { concurrency: Some(Some(1)), ..Override::default() };
    Controls { overrides: [((subject, part), change)].into(), ..Controls::default() }
}

fn class_a() -> Subject {
    Subject::Class("A".into())
}

fn at_once(count: u32) -> Limits {
    Limits { concurrency: Some(count), rate: None }
}

fn fair() -> Flow {
    Flow { fair_by: "args.0".parse().ok(), ..Flow::default() }
}

fn of_a(flow: Flow) -> impl FnOnce(&mut Bench) {
    |bench| bench.settings().workers.entry("A".into()).or_default().flow = flow
}

fn of_queue(flow: Flow) -> impl FnOnce(&mut Bench) {
    |bench| _ = bench.settings().queues.insert("default".into(), flow)
}

fn throttling(bench: &mut Bench) {
    bench.config.gems.throttled = Some(vec!["A".into()]);
}

fn strictly(names: &[&str]) -> impl FnOnce(&mut Bench) {
    |bench| bench.config.capsules[0].queues = names.iter().map(|name| ((*name).into(), 0)).collect()
}

// ---- When to ask

#[test]
fn a_waitlist_is_asked_ahead_of_its_queue_once_it_is_neither_paused_nor_resting() {
    let pause =
        Pause { target: Target::Class("A".into()), until: Some(Bench::new().cx().time + Duration::from_secs(5)) };
    let mut pool = Pool::new(|_| {}, Controls { pauses: vec![pause], ..listing(&["A"]) });
    assert_eq!([pool.asked(4.0), pool.asked(1.0)], ["", "4 A, 0 default"]);
    pool.answered(list("A"), Left::Limited(Some(Duration::from_secs(2))), false);
    assert_eq!([pool.asked(1.0), pool.asked(1.0)], ["", "4 A, 0 default"]);
}

#[test]
fn a_pool_is_idle_until_it_has_news_or_a_list_to_ask_again() {
    let mut pool = Pool::plain();
    assert_eq!([pool.fetching.is_idle(), pool.pushed().fetching.is_idle()], [true, false]);
    assert_eq!((pool.asked(0.0), pool.fetching.is_idle()), ("4 default".into(), true));
    pool.answered(queue(), Left::Limited(None), false);
    assert!(!pool.fetching.is_idle());
    assert_eq!([pool.asked(0.249), pool.asked(0.001), pool.asked(9.0)], ["", "4 default", ""]);
}

#[test]
fn each_queue_is_asked_for_its_own_share() {
    let weighted = |bench: &mut Bench| bench.config.capsules[0].queues = vec![("a".into(), 1), ("b".into(), 1)];
    let mut pool = Pool::new(weighted, Controls::default());
    for name in ["a", "b"] {
        pool.fetching.wake_queue(&name.into());
    }
    assert_eq!(Vec::from_iter(pool.takes(0.0).iter().map(|take| take.share)), [2, 2]);
}

#[test]
fn new_controls_leave_a_queue_awake_and_wake_one_that_is_resumed() {
    let mut pool = Pool::plain();
    pool.pushed().obey(Controls::default());
    assert_eq!(pool.asked(0.0), "4 default");
    pool.obey(pausing(Target::Queue("default".into())));
    assert_eq!(pool.pushed().asked(0.0), "");
    pool.obey(Controls::default());
    assert_eq!(pool.asked(0.0), "4 default");
}

#[test]
fn a_look_asks_after_the_waitlists_that_seem_empty_and_could_be_worked() {
    let mut controls =
        Controls { pauses: pausing(Target::Class("Paused".into())).pauses, ..listing(&["A", "B", "Paused"]) };
    controls.waitlists.insert(Waitlist::new("A", "elsewhere".into(), Isolation::None), None);
    let mut pool = Pool::new(|_| {}, controls);
    pool.takes(0.0);
    pool.answered(list("B"), Left::More, false);
    assert_eq!(pool.fetching.sleeping_waitlists(&pool.bench.cx()), [waitlist("A")]);
}

#[test]
fn new_controls_wake_an_empty_waitlist_only_if_its_rules_may_have_changed() {
    for (controls, asked) in [
        (Controls::default(), ""),
        (pausing(Target::Class("B".into())), "4 A, 0 default"),
        (overriding(Subject::Class("B".into()), Part::All), "4 A, 0 default"),
    ] {
        let mut pool = Pool::new(|_| {}, listing(&["A"]));
        pool.takes(0.0);
        pool.obey(Controls { waitlists: listing(&["A"]).waitlists, ..controls });
        assert_eq!(pool.asked(0.0), asked);
    }
}

#[test]
fn other_pools_get_a_moment_to_count_their_jobs_against_a_new_limit() {
    let of_queue_default = || overriding(Subject::Queue("default".into()), Part::All);
    assert_eq!(Pool::new(|_| {}, of_queue_default()).pushed().asked(0.0), "4 default", "it was there from the start");
    let mut pool = Pool::plain();
    pool.obey(of_queue_default());
    assert_eq!([pool.pushed().asked(0.149), pool.asked(0.001)], ["", "4 default"]);

    let mut pool = Pool::new(of_a(Flow { limits_per_key: at_once(1), ..fair() }), Controls::default());
    let with_keys = || Controls { waitlists: [(waitlist("A"), fair().fair_by)].into(), ..Controls::default() };
    pool.obey(with_keys());
    assert_eq!(pool.asked(0.149), "");
    pool.obey(with_keys());
    assert_eq!(pool.asked(0.001), "4 A, 0 default");
}

#[test]
fn a_refused_queue_is_reported_once_and_asked_again_with_the_next_controls() {
    let (mut pool, refused) = (Pool::plain(), || Left::Refused("NOPERM".into()));
    assert_eq!([(); 2].map(|()| pool.answered(queue(), refused(), false)), ["SourceRefused", ""]);
    assert_eq!(pool.fetching.refusal(&["default".into()]), Some("NOPERM"));
    assert_eq!(pool.fetching.refusal(&["default".into(), "other".into()]), None);
    pool.obey(Controls::default());
    assert_eq!(pool.asked(0.0), "4 default");
    assert_eq!([(); 2].map(|()| pool.answered(queue(), Left::Nothing, false)), ["SourceAccepted", ""]);
}

#[test]
fn a_queue_is_not_asked_while_its_last_jobs_await_their_keys() {
    for flow in [Flow::default(), fair()] {
        let mut pool = Pool::new(of_queue(flow), Controls::default());
        pool.fetching.block(&"default".into(), true);
        assert_eq!(pool.pushed().asked(0.0), "");
        pool.fetching.block(&"default".into(), false);
        assert_eq!(pool.takes(0.0).len(), 1);
    }
}

#[test]
fn the_end_of_a_job_wakes_the_lists_that_it_may_have_held_up() {
    let woken = |source: Source, counted: Option<Subject>, has_limit_fetch: bool| {
        let mut pool = Pool::new(|bench| bench.config.gems.limit_fetch = has_limit_fetch, Controls::default());
        for source in [queue(), list("A"), list("B")] {
            pool.answered(source, Left::Limited(None), false);
        }
        let mut held = pool.bench.taken(source, 1, "");
        held.counters.extend(counted.map(|subject| Counter { subject, key: None }));
        pool.fetching.free_slots(&pool.bench.cx(), &held);
        [queue(), list("A"), list("B")].map(|source| pool.fetching.ask_at[&source] == pool.bench.now)
    };
    assert_eq!(woken(Source::Lane(lane("B", "")), None, false), [false, false, true]);
    assert_eq!(woken(queue(), Some(class_a()), false), [false, true, false]);
    assert_eq!(woken(queue(), Some(Subject::Queue("default".into())), false), [true; 3]);
    assert_eq!(woken(queue(), Some(Subject::Queue("other".into())), false), [false; 3]);
    assert_eq!(woken(queue(), Some(Subject::Queue("other".into())), true), [true; 3]);
}

#[test]
fn a_refusal_for_all_lanes_lasts_for_its_time_or_until_one_of_their_jobs_has_run() {
    let second = Some(Duration::from_secs(1));
    for (wait, class, has_run, is_asked) in
        [(None, "A", true, true), (None, "A", false, false), (None, "B", true, false), (second, "A", true, false)]
    {
        let mut pool = Pool::new(throttling, listing(&["A"]));
        pool.fetching.refuse(pool.bench.now, &waitlist("A"), wait);
        pool.obey(listing(&["A"]));
        let mut held = pool.bench.taken(Source::Lane(lane(class, "")), 1, "");
        held.started_at = has_run.then(Default::default);
        pool.fetching.free_slots(&pool.bench.cx(), &held);
        assert_eq!([0.2, 0.8].map(|seconds| pool.takes(seconds).len() == 2), [is_asked, !is_asked]);
    }
}

#[test]
fn only_so_many_waitlists_are_asked_at_once_and_the_earliest_queues_come_first() {
    let lists = (0..40).map(|n| (Waitlist::new(&n.to_string(), ["a", "b"][n / 32].into(), Isolation::None), None));
    let mut pool = Pool::new(strictly(&["b", "a"]), Controls { waitlists: lists.collect(), ..Controls::default() });
    let mut positions = || Vec::from_iter(pool.takes(0.0).iter().filter_map(|take| Some(take.rank?.position)));
    assert_eq!([positions(), positions()], [[vec![0; 8], vec![1; 24]].concat(), vec![1; 8]]);
}

#[test]
fn a_rank_names_a_strict_order_and_a_place_in_it() {
    let rank = |names, queue: &str| Pool::new(strictly(names), Controls::default()).fetching.queues[0].rank_of(queue);
    let Rank { order, position } = rank(&["a", "b"], "b").unwrap();
    assert_eq!((position, rank(&["a", "b"], "a"), rank(&["a"], "b")), (1, Some(Rank { order, position: 0 }), None));
    assert_ne!(rank(&["b", "a"], "b").unwrap().order, order);
    assert_eq!(Pool::plain().fetching.queues[0].rank_of("default"), None);
}

// ---- Sorting

#[test]
fn a_fair_queue_is_sorted_and_its_waitlists_share_the_room() {
    let mut pool = Pool::new(of_queue(fair()), listing(&["A", "B", "C"]));
    for (id, class) in (1..).zip(["A", "A", "C"]) {
        pool.jobs.insert(pool.bench.taken(Source::Lane(lane(class, "")), id, ""), Stage::Waiting);
    }
    pool.jobs.insert(pool.bench.taken(Source::Lane(lane("B", "")), 4, ""), Stage::Settling);
    pool.bench.config.capsules[0].concurrency = 10;
    let takes = pool.pushed().takes(0.0).into_iter().map(|take| (take.source, take.share, take.most));
    let expected = [(queue(), 64, None), (list("B"), 7, Some(3)), (list("C"), 0, Some(3)), (list("A"), 0, None)];
    assert_eq!(Vec::from_iter(takes), expected);
    assert_eq!(pool.asked(0.0), "");
}

#[test]
fn a_few_queues_are_sorted_at_a_time_and_none_that_is_paused() {
    let names = ["a", "b", "c", "d", "e", "f"];
    let configure = |bench: &mut Bench| {
        strictly(&names)(bench);
        bench.settings().queues = names.into_iter().map(|name| (name.into(), fair())).collect();
    };
    let mut pool = Pool::new(configure, pausing(Target::Queue("f".into())));
    for name in names.into_iter().chain(["elsewhere"]) {
        pool.fetching.wake_queue(&name.into());
    }
    let mut shares = || Vec::from_iter(pool.takes(0.0).iter().map(|take| take.share));
    assert_eq!([shares(), shares(), shares()], [vec![16; 4], vec![64], vec![]]);
}

#[test]
fn a_queue_is_sorted_for_a_fair_class_only_while_that_has_work_there() {
    let mut pool = Pool::new(of_a(fair()), Controls::default());
    let is_sorted = |pool: &mut Pool| pool.pushed().takes(0.0).iter().any(|take| take.share == 64);
    pool.answered(list("B"), Left::More, false);
    pool.answered(Source::Waitlist(Waitlist::new("A", "elsewhere".into(), Isolation::None)), Left::More, false);
    assert!(!is_sorted(&mut pool));
    pool.fetching.fill(&pool.bench.cx(), &waitlist("A"));
    assert!(is_sorted(&mut pool));
    pool.answered(list("A"), Left::Nothing, false);
    assert!(!is_sorted(&mut pool));
    pool.jobs.insert(pool.bench.taken(Source::Lane(lane("A", "")), 1, ""), Stage::Waiting);
    assert!(is_sorted(&mut pool));
}

#[test]
fn sorting_gives_way_while_redis_is_crowded_and_says_so_once() {
    let mut pool = Pool::new(of_queue(fair()), Controls::default());
    assert_eq!([(); 2].map(|()| pool.answered(queue(), Left::Crowded, true)), ["Crowded", ""]);
    assert_eq!([pool.asked(4.9), pool.answered(queue(), Left::More, true)], ["4 default", ""]);
    assert_eq!(pool.asked(0.1), "64 default");
    let answers = [(Left::More, false), (Left::Nothing, true), (Left::More, true), (Left::More, true)];
    assert_eq!(answers.map(|(left, was_sort)| pool.answered(queue(), left, was_sort)), ["", "", "Uncrowded", ""]);
}

#[test]
fn sorting_gives_way_beside_plain_sidekiq_and_says_so_where_that_matters() {
    let share = |pool: &mut Pool, names: &[&str]| {
        pool.fetching.share(&mut pool.bench.cx(), names.iter().map(|name| (*name).into()).collect());
        [pool.bench.seen(), pool.asked(0.0)]
    };
    let mut pool = Pool::new(of_queue(fair()), Controls::default());
    assert_eq!(share(&mut pool, &["default"]), ["Shared", "4 default"]);
    assert_eq!(share(&mut pool, &["default", "other"]), ["", ""]);
    assert_eq!(share(&mut pool, &[]), ["Unshared", "64 default"]);
    assert_eq!(share(&mut Pool::new(of_a(fair()), Controls::default()), &["other"])[0], "Shared");
    assert_eq!(share(&mut Pool::plain(), &["default"])[0], "");
}

// ---- Terms

#[test]
fn a_take_names_the_classes_that_may_be_held_back() {
    let holdable = |pool: &mut Pool| pool.pushed().takes(0.0).pop().unwrap().sorting;
    let only_a = Some(Holdable::Classes(["A".into()].into()));
    assert_eq!(holdable(&mut Pool::new(of_a(Flow::default()), Controls::default())), None);
    assert_eq!(holdable(&mut Pool::new(of_a(fair()), Controls::default())), only_a);
    assert_eq!(holdable(&mut Pool::new(throttling, Controls::default())), only_a);
    assert_eq!(holdable(&mut Pool::new(|_| {}, overriding(class_a(), Part::All))), only_a);
    assert_eq!(holdable(&mut Pool::new(|_| {}, pausing(Target::Class("A".into())))), only_a);
    assert_eq!(holdable(&mut Pool::new(|_| {}, pausing(Target::Query("*".parse().unwrap())))), Some(Holdable::All));

    let mut pool = Pool::new(throttling, Controls::default());
    for count in 2..=33 {
        pool.fetching.learn(&pool.bench.cx(), &count.to_string(), true);
        assert_eq!(holdable(&mut pool) == Some(Holdable::All), count > 32);
    }
}

#[test]
fn a_pool_learns_which_classes_are_throttled() {
    let mut pool = Pool::new(throttling, Controls::default());
    let state = |pool: &mut Pool, class: &str| {
        let held = pool.bench.taken(queue(), 1, &format!(r#""class":"{class}""#));
        (pool.fetching.may_be_throttled(&held), pool.terms(&list(class)).keys.as_ref().unwrap().awaits_verdicts)
    };
    assert_eq!(
        ["A", "B", "throttled:api"].map(|class| state(&mut pool, class)),
        [(true, true), (true, false), (true, true)]
    );
    for is_throttled in [false, true] {
        pool.fetching.learn(&pool.bench.cx(), "B", is_throttled);
        assert_eq!(state(&mut pool, "B"), (is_throttled, is_throttled));
    }
    pool.bench.config.kinds = vec![Kind::Native];
    assert!(!state(&mut pool, "A").0);

    let mut without_gem = Pool::plain();
    without_gem.fetching.learn(&without_gem.bench.cx(), "A", true);
    assert_eq!(["A", "throttled:api"].map(|class| state(&mut without_gem, class)), [(false, false); 2]);
}

#[test]
fn what_is_remembered_of_classes_is_bounded() {
    let mut bench = Bench::new();
    throttling(&mut bench);
    let mut classes = ThrottledClasses::new(&bench.config);
    assert_eq!([999, 1000].map(|bytes| classes.learn(&"x".repeat(bytes), false)), [true, false]);
    assert!(!classes.learn("A", true), "that is no news");
    assert_eq!((0..20_000).filter(|n| classes.learn(&n.to_string(), n % 2 == 0)).count(), 9998);
}

#[test]
fn a_waitlist_stays_registered_if_more_jobs_are_to_be_expected() {
    let is_in_use = |mut pool: Pool| pool.terms(&list("A")).keys.as_ref().unwrap().are_in_use;
    let limited = || Flow { limits: at_once(1), ..Flow::default() };
    assert!(!is_in_use(Pool::new(of_queue(limited()), Controls::default())));
    assert!(is_in_use(Pool::new(of_a(limited()), Controls::default())));
    assert!(is_in_use(Pool::new(of_a(fair()), Controls::default())));
    let mut in_fair_queue = Pool::new(of_queue(fair()), Controls::default());
    assert!(in_fair_queue.terms(&list("*")).keys.as_ref().unwrap().are_in_use);
    assert!(!is_in_use(in_fair_queue));
    assert!(is_in_use(Pool::new(throttling, Controls::default())));
}

#[test]
fn a_job_counts_against_its_class_its_queue_and_its_key() {
    let configure = |bench: &mut Bench| {
        let flow = Flow { limits: at_once(2), limits_per_key: at_once(1), ..fair() };
        of_a(flow.clone())(bench);
        of_queue(Flow { weights: [(KeyId::of("k"), "5".parse().unwrap())].into(), ..flow })(bench);
    };
    let mut pool = Pool::new(configure, listing(&["A", "B"]));
    let mut counters = |source| {
        let counters = pool.fetching.counters(&pool.bench.cx(), &source);
        Vec::from_iter(counters.iter().map(|counter| (counter.subject.parts().0, counter.key.is_some())))
    };
    assert_eq!(counters(queue()), [("queue", false)]);
    assert_eq!(counters(Source::Lane(waitlist("A").unsorted())), [("class", false), ("queue", false)]);
    assert_eq!(counters(Source::Lane(lane("A", "k"))), [("class", false), ("queue", false), ("class", true)]);
    assert_eq!(counters(Source::Lane(lane("B", "k"))), [("queue", false), ("queue", true)]);

    let [own, shared] = ["A", "B"].map(|class| pool.terms(&list(class)));
    assert_eq!([&own, &shared].map(|terms| terms.keys.as_ref().unwrap().limits[0].is_shared), [false, true]);
    assert_eq!([own, shared].map(|terms| terms.weight(KeyId::of("k"))), ["1", "5"].map(|text| text.parse().unwrap()));
}

#[test]
fn only_a_limit_on_concurrency_or_on_keys_needs_running_jobs_counted() {
    let rate = Limits { concurrency: None, rate: Some(Rate { count: 1, period: Duration::from_secs(1) }) };
    let counts = |flow| Pool::new(of_a(flow), Controls::default()).terms(&list("A")).counts_slots();
    let flows = [
        Flow { limits: rate, ..fair() },
        Flow { limits: at_once(1), ..fair() },
        Flow { limits_per_key: rate, ..fair() },
    ];
    assert_eq!(flows.map(counts), [false, true, true]);

    let pools = [Pool::plain(), Pool::new(of_a(fair()), Controls::default()), Pool::new(|_| {}, listing(&["A"]))];
    assert_eq!(pools.map(|pool| pool.fetching.may_have_limits()), [false, true, true]);
}

#[test]
fn under_limit_fetch_a_queue_may_be_blocked_by_those_before_it_in_a_strict_order() {
    let earlier = |weight, queue: &str| {
        let configure = |bench: &mut Bench| {
            bench.config.capsules[0].queues = vec![("a".into(), weight), ("b".into(), weight), ("c".into(), weight)];
            bench.config.gems.limit_fetch = true;
        };
        let terms = Pool::new(configure, Controls::default()).terms(&Source::Queue(queue.into()));
        Vec::from_iter(terms.limits[0].limit_fetch.iter().flatten().map(ToString::to_string)).join(" ")
    };
    assert_eq!([earlier(0, "a"), earlier(0, "c"), earlier(1, "c")], ["", "a b", ""]);
}

// ---- Routes

#[test]
fn a_class_has_lanes_of_its_own_once_any_of_its_keys_is_singled_out_and_until_those_are_empty() {
    let key = |within| pausing(Target::Key(Key::from("other"), within));
    let weighted = Flow { weights: [(KeyId::of("k"), "5".parse().unwrap())].into(), ..Flow::default() };
    for (flow, controls, class) in [
        (Flow::default(), key(None), "*"),
        (Flow::default(), listing(&["B"]), "*"),
        (Flow::default(), listing(&["A"]), "A"),
        (Flow::default(), key(Some(Subject::Class("B".into()))), "*"),
        (Flow::default(), key(Some(class_a())), "A"),
        (Flow::default(), overriding(class_a(), Part::EachKey), "A"),
        (weighted, Controls::default(), "A"),
    ] {
        let configure = |bench: &mut Bench| {
            of_queue(fair())(bench);
            of_a(flow)(bench);
        };
        assert_eq!(
            Pool::new(configure, controls).route(queue(), "", &Known::default()),
            Route::Lane(lane(class, "acme"))
        );
    }
}

#[test]
fn a_job_from_a_lane_starts_unless_that_lane_is_no_longer_the_right_one() {
    let route = |pool: &mut Pool, from: Lane, members| pool.route(Source::Lane(from), members, &Known::default());
    let (mut by_queue, mut by_class) =
        (Pool::new(of_queue(fair()), Controls::default()), Pool::new(of_a(fair()), Controls::default()));
    assert_eq!(route(&mut by_queue, lane("*", "acme"), ""), Route::Start);
    assert_eq!(route(&mut by_queue, lane("*", "old"), ""), Route::Lane(lane("*", "acme")));
    assert_eq!(route(&mut by_queue, lane("*", "old"), r#","compressed":true"#), Route::Start);
    assert_eq!(route(&mut by_class, lane("*", "acme"), ""), Route::Lane(lane("A", "acme")));
    assert_eq!(route(&mut by_class, lane("*", "acme"), r#","compressed":true"#), Route::Unknown);
    assert_eq!(route(&mut by_class, waitlist("A").unsorted(), ""), Route::Lane(lane("A", "acme")));

    let suspects = Waitlist::new("A", "default".into(), Isolation::Few);
    let (suspect, among_suspects) =
        (r#","posse_crash":{"crashes":2}"#, Lane { list: suspects.clone(), key: KeyId::of("acme") });
    assert_eq!(route(&mut by_class, lane("A", "acme"), suspect), Route::Lane(among_suspects.clone()));
    assert_eq!(route(&mut by_class, among_suspects, suspect), Route::Start);
    assert_eq!(route(&mut Pool::plain(), waitlist("A").unsorted(), suspect), Route::Lane(suspects.unsorted()));

    let mut limited = Pool::new(of_a(Flow { limits: at_once(1), ..Flow::default() }), Controls::default());
    assert_eq!(route(&mut limited, waitlist("A").unsorted(), ""), Route::Start);
    assert_eq!(route(&mut limited, waitlist("*").unsorted(), ""), Route::Lane(waitlist("A").unsorted()));
    assert_eq!(route(&mut limited, lane("*", "acme"), ""), Route::Lane(lane("A", "acme")));
}

#[test]
fn a_throttled_job_without_a_key_goes_by_the_gems_unless_it_has_a_limit_to_share() {
    let throttle = posse_protocol::runner::Throttle { strategy: "api".into(), key: "suffix".into() };
    let known = Known { throttle: Some(Some(throttle)), ..Known::default() };
    let keyless = Flow { fair_by: "args.9".parse().ok(), ..Flow::default() };
    let with_gem = |configure: Box<dyn FnOnce(&mut Bench)>| {
        let both = |bench: &mut Bench| {
            throttling(bench);
            configure(bench);
        };
        Pool::new(both, Controls::default())
    };
    let mut pool = with_gem(Box::new(of_queue(keyless.clone())));
    assert_eq!(pool.route(queue(), "", &Known::default()), Route::Unknown);
    assert_eq!(pool.route(queue(), "", &known), Route::Lane(lane("throttled:api", "suffix")));
    assert_eq!(pool.route(Source::Lane(lane("throttled:api", "suffix")), "", &Known::default()), Route::Start);
    let mut pool = with_gem(Box::new(of_queue(Flow { limits_per_key: at_once(1), ..keyless.clone() })));
    assert_eq!(pool.route(queue(), "", &known), Route::Lane(lane("throttled:api", "")));
    assert_eq!(with_gem(Box::new(of_a(keyless))).route(queue(), "", &known), Route::Lane(lane("A", "")));
}
