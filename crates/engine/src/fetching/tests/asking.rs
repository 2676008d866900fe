//! When each queue and waitlist is asked for jobs.

use super::*;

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
