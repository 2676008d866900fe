//! The limits and rules that go with each take.

use super::*;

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
