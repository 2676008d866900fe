//! Which queues are sorted into lanes, and when sorting gives way.

use super::*;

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
