//! Tests of the choice between starting a fetched job and holding the job back in a lane.

use super::*;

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
