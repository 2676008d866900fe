//! Fair order, and limits by key and by queue.

use std::collections::BTreeSet;

use crate::support::*;

fn await_nothing_left(world: &World) {
    let is_meant = |key: &String| ["posse:1:controls", "posse:1:fences", "posse:1:leases"].contains(&key.as_str());
    until("idle keys to be forgotten", || world.redis.lasting_keys().iter().all(is_meant));
}

fn demand(port: u16, query: &str) -> Value {
    serde_json::from_str(&try_http(port, "GET", &format!("/demand{query}"), "").unwrap().1).unwrap()
}

#[test]
fn a_newcomer_behind_a_flood_gets_the_next_free_thread() {
    for settings in [FAIR_QUEUE, FAIR_CLASS] {
        let world = World::new();
        let own_gate = |number| by("big", number, &[&format!("await go-{number}")]);
        world.redis.push_all((0..5000).map(own_gate));
        let _daemons = [0, 1].map(|_| run_under(&world, settings, &["default", "-c", "2"]));
        assert_eq!(world.await_ledger("start", 4).len(), 4, "a lone tenant gets every thread");
        world.push(by("small", 0, &[]));
        await_in_lanes(&world, 4997);

        world.write("go-0", "");
        assert_eq!(world.await_ledger("start", 6)[4]["jid"], "small-0");
        assert_eq!(numbers(&world, "big")[4], 4);
    }
}

#[test]
fn keys_take_turns_and_each_keeps_its_order_wherever_its_key_is() {
    let compressed = |job: Value| {
        let job = posse_job::Job::parse(job.to_string().as_bytes()).unwrap();
        serde_json::from_str(posse_job::compression::compress(&job).as_str()).unwrap()
    };
    let job = |user: &str, number: usize| {
        let job = with(by(user, number, &[]), json!({ "args": [0, { "account_id": user }], "meta.user": "same" }));
        if number.is_multiple_of(3) { compressed(job) } else { job }
    };
    let world = World::new();
    world
        .redis
        .push_all(["ann", "bob", "cy"].into_iter().flat_map(|user| (0..40).map(move |number| job(user, number))));
    world.redis.push_all((0..40).map(|number| act(&format!("nobody-{number}"), &[])));
    let mut daemon = run_under(&world, &FAIR_CLASS.replace("meta.user", "args.1.account_id"), &["default", "-c", "1"]);
    world.await_ledger("finish", 160);
    for user in ["ann", "bob", "cy", "nobody"] {
        assert_eq!(numbers(&world, user), Vec::from_iter(0..40), "{user}");
    }
    let first = |user: &str| world.jids("start").iter().position(|jid| jid.starts_with(user)).unwrap();
    assert!(first("cy") < 40 && first("nobody") < 100, "{:?}", world.jids("start"));
    await_nothing_left(&world);
    daemon.stop();
}

#[test]
fn a_limit_for_each_key_spans_daemons_a_reload_and_a_kill() {
    let world = World::new();
    let settings = FAIR_CLASS.replace("' }", "', 'concurrency_limit_per_key' => 2 }");
    let arguments = ["default", "-c", "10", "--lease", "2"];
    let first = run_under(&world, &settings, &arguments);
    world.redis.push_all(["ann", "bob"].into_iter().flat_map(|user| (0..10).map(move |n| by(user, n, &["await go"]))));
    world.await_ledger("start", 4);
    let second = run_under(&world, &settings, &arguments);
    second.signal(Signal::HUP);
    await_in_lanes(&world, 16);

    assert_mentions(&posse_text(&world, "limit Act --key ann --concurrency 3"), &["the key ann: 3 at once"]);
    await_in_lanes(&world, 15);
    world.await_ledger("start", 5);
    kill_together([first.pid(), first.pool(), first.runner()]);
    until("the jobs to run again", || world.ledger("start").len() >= 9);
    world.write("go", "");
    until("every job to finish", || BTreeSet::from_iter(world.jids("finish")).len() == 20);
    assert_eq!((most_at_once(&world, "ann"), most_at_once(&world, "bob")), (3, 2));
    await_nothing_left(&world);
}

#[test]
fn a_rate_for_each_key_holds_no_other_key_up_and_may_be_raised() {
    let world = World::new();
    let _daemon = run_under(&world, &FAIR_QUEUE.replace("' }", "', 'rate_limit_per_key' => '2/hour' }"), &["default"]);
    world.redis.push_all((0..5).map(|number| by("ann", number, &[])).chain([by("bob", 0, &[])]));
    world.await_ledger("finish", 3);
    await_in_lanes(&world, 3);
    assert_eq!(posse_json(&world, "status")["queues"][0]["runnable"], 0);
    assert_eq!(BTreeSet::from_iter(world.jids("start")), ["ann-0", "ann-1", "bob-0"].map(String::from).into());

    let began = now();
    posse_text(&world, "limit --queue default --key ann --rate 4/hour");
    world.await_ledger("finish", 5);
    assert!(now() - began < 50.0, "it waited for the lane's rest to end");
    assert_eq!(listed(&world, "default"), "ann-4");
}

#[test]
fn a_new_limit_counts_the_jobs_that_are_running() {
    for (command, settings) in [("Act", ""), ("--queue default", ""), ("Act --each-key", FAIR_CLASS)] {
        let world = World::new();
        let _daemons = [0, 1].map(|_| run_under(&world, settings, &["default,other"]));
        world.redis.push_all((0..3).map(|number| by("ann", number, &["await go"])));
        world.await_ledger("start", 3);
        posse_text(&world, &format!("limit {command} --concurrency 4"));
        world.redis.push_all((3..10).map(|number| by("ann", number, &["await go"])));
        world.await_ledger("start", 4);
        world.push(with(job_of("LateWorker", "witness", &["sleep 0.5"]), json!({ "queue": "other" })));
        world.await_ledger("finish", 1);
        world.write("go", "");
        world.await_ledger("finish", 11);
        assert_eq!(most_at_once(&world, "ann"), 4, "{command}");
    }
}

#[test]
fn a_flood_in_one_queue_does_not_keep_its_classs_slots_from_another() {
    for groups in [&["default,other"][..], &["default", "other"]] {
        let world = World::new();
        world.redis.push_all((0..20_000).map(|number| by("flood", number, &["sleep 0.02"])));
        let _daemon = run_under(&world, "posse['workers'] = { 'Act' => { 'concurrency_limit' => 1 } }", groups);
        world.await_ledger("start", 2);
        world.push(with(by("late", 0, &[]), json!({ "queue": "other" })));
        until("the other queue to have a turn", || numbers(&world, "late").len() == 1);
        assert_eq!(most_at_once(&world, ""), 1);
    }
}

#[test]
fn an_operator_sees_pauses_and_deletes_by_key() {
    let (world, port) = (World::new(), free_port());
    let _daemon = run_under(&world, FAIR_QUEUE, &["default", "-c", "1", "--metrics-address", &port.to_string()]);
    world.push(by("first", 0, &["await go"]));
    world.await_ledger("start", 1);
    let old = |user: &str, number| with(by(user, number, &[]), json!({ "enqueued_at": now() - 90.0 }));
    world
        .redis
        .push_all((0..5).map(|n| old("ann", n)).chain((0..3).map(|n| old("b\u{1b}[2J", n))).chain([old("cy", 0)]));
    await_in_lanes(&world, 9);

    let (status, page) = (posse_json(&world, "status"), scrape(port));
    let keys = Vec::from_iter(status["keys"].as_array().unwrap().iter().map(|row| json!([row["key"], row["waiting"]])));
    assert_eq!(json!(keys), json!([["ann", 5], ["b\u{1b}[2J", 3], ["cy", 1]]));
    assert!(!posse_text(&world, "status").contains('\u{1b}') && !page.contains("\"ann"));
    assert!(total(&page, "posse_queue_latency_seconds", &["default"]) >= 90.0);
    assert_eq!(total(&page, "posse_jobs_runnable", &["default"]), 9.0);
    assert_promtool_accepts(&world, &page);
    until("the running job to count", || demand(port, "")["running"] == 1);
    assert_eq!(demand(port, ""), json!({ "runnable": 9, "running": 1, "total": 10, "queues": { "default": 9 } }));
    assert_eq!(demand(port, "?queue=other")["runnable"], 0);
    assert_eq!(listed(&world, "--key ann"), "ann-0 ann-1 ann-2 ann-3 ann-4");

    assert_mentions(&posse_text(&world, "pause --key ann"), &["Paused the key ann"]);
    until("paused jobs to be no demand", || demand(port, "?queue=default")["runnable"] == 4);
    posse_text(&world, "jobs delete default --key cy --yes");
    world.write("go", "");
    world.await_ledger("finish", 4);
    assert_eq!(posse_json(&world, "status")["keys"][0]["waits_for"], "pause");
    assert!(numbers(&world, "ann").is_empty());
    posse_text(&world, "resume --key ann");
    world.await_ledger("finish", 9);
    assert_eq!((numbers(&world, "ann"), numbers(&world, "cy")), (vec![0, 1, 2, 3, 4], vec![]));
    await_nothing_left(&world);
}

#[test]
fn a_key_is_as_secret_as_its_argument_and_bounded_in_length() {
    let (world, port) = (World::new(), free_port());
    let settings =
        "posse['workers'] = { 'Act' => { 'fair_by' => 'args.0' }, 'LongWorker' => { 'fair_by' => 'meta.user' } }";
    let daemon = run_under(&world, settings, &["default", "--metrics-address", &port.to_string()]);
    let mut shown =
        posse_text(&world, "pause --key hunter2 --class Act") + &posse_text(&world, "pause --class LongWorker");
    world.redis.push_all([
        act("secret", &["hunter2"]),
        with(job_of("LongWorker", "long", &[]), json!({ "meta.user": "x".repeat(100_000) })),
    ]);
    await_in_lanes(&world, 2);
    shown += &posse_text(&world, "limit Act --key hunter2 --concurrency 1");
    let controls: Vec<String> = world.redis.ask(&["HGETALL", "posse:1:controls"]);
    let status = posse_json(&world, "status");
    shown +=
        &[posse_text(&world, "status"), status.to_string(), scrape(port), daemon.text(), controls.concat()].concat();
    shown += &world.redis.keys("*").concat();
    assert!(!shown.contains("hunter2") && !shown.contains(&"x".repeat(300)), "{shown}");

    let row = status["keys"].as_array().unwrap().iter().find(|row| row["class"] == "Act").unwrap();
    posse_text(&world, &format!("resume --class Act --key {}", row["key"].as_str().unwrap()));
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "secret");
}

#[test]
fn jobs_in_lanes_outlive_their_setting_and_are_released_in_order() {
    for is_released in [false, true] {
        let world = World::new();
        posse_text(&world, "pause --class Act");
        world.redis.push_all((0..600).map(|number| by(["ann", "bob"][number % 2], number / 2, &[])));
        let mut daemon = run_under(&world, FAIR_CLASS, &["default"]);
        await_in_lanes(&world, 600);
        daemon.stop();
        posse_text(&world, "resume --all");

        let mut daemon = if is_released {
            assert_mentions(&posse_text(&world, "release"), &["600"]);
            assert_eq!(world.redis.lasting_keys(), [""; 0]);
            world.sidekiq(&["-c", "1"])
        } else {
            world.run(&["default", "-c", "1"])
        };
        world.await_ledger("finish", 600);
        assert_eq!([numbers(&world, "ann"), numbers(&world, "bob")], [(); 2].map(|()| Vec::from_iter(0..300)));
        daemon.stop();
        assert_eq!(world.redis.lasting_keys(), [""; 0]);
    }
}

#[test]
fn a_backlog_is_sorted_again_when_its_key_changes() {
    let world = World::new();
    posse_text(&world, "pause --class Act");
    world.redis.push_all((0..8).map(|number| by("ann", number, &[&number.to_string(), "sleep 0.05"])));
    let mut daemon = run_under(&world, &FAIR_CLASS.replace("meta.user", "args.0"), &["default"]);
    await_in_lanes(&world, 8);
    daemon.stop();
    posse_text(&world, "resume --all");
    let _daemon = run_under(&world, &FAIR_CLASS.replace("' }", "', 'concurrency_limit_per_key' => 1 }"), &["default"]);
    world.await_ledger("finish", 8);
    assert_eq!(most_at_once(&world, "ann"), 1);
}

#[test]
fn a_number_within_a_filtered_argument_is_a_secret_key_too() {
    let world = World::new();
    let daemon = run_under(&world, &FAIR_CLASS.replace("meta.user", "args.0.card"), &["default"]);
    let shown = posse_text(&world, "pause --key 4111111111111111");
    world.push(with(act("a", &[]), json!({ "args": [{ "card": 4111111111111111_u64 }] })));
    await_in_lanes(&world, 1);
    daemon.await_line("the key #");
    assert!(![shown, posse_text(&world, "status"), daemon.text()].concat().contains("41111111"));
}

#[test]
fn a_key_keeps_its_order_while_a_command_removes_its_last_job() {
    for command in ["cancel ann-19999", "jobs delete default --jid ann-19999 --yes"] {
        let world = World::new();
        world.redis.push_all((0..20_000).map(|number| by("ann", number, &["sleep 0.005"])));
        let settings = FAIR_CLASS.replace("' }", "', 'concurrency_limit_per_key' => 1 }");
        let _daemon = run_under(&world, &settings, &["default", "--no-log-jobs"]);
        world.redis.await_size("queue:default", 0);
        assert_mentions(&posse_text(&world, command), &["1 job"]);
        world.await_ledger("start", world.ledger("start").len() + 5);
        let started = numbers(&world, "ann");
        assert!(started.iter().copied().eq(0..started.len()), "{command}");
    }
}

#[test]
fn migrate_keeps_the_order_of_a_key_whose_jobs_are_in_a_lane_and_in_the_queue() {
    let world = World::new();
    posse_text(&world, "pause --key ann");
    world.redis.push_all((0..5).map(|number| by("ann", number, &[])));
    let mut daemon = run_under(&world, FAIR_QUEUE, &["default"]);
    await_in_lanes(&world, 5);
    daemon.stop();
    let _daemon = run_under(&world, FAIR_CLASS, &["elsewhere"]);
    world.redis.push_all((5..10).map(|number| by("ann", number, &[])));
    world.write("all_queues.yml", "- {name: act, worker_name: Act}");
    world.write("rules.rb", "sidekiq['routing_rules'] = [['*', 'elsewhere']]");
    posse_text(&world, "migrate --config rules.rb");
    await_in_lanes(&world, 10);
    assert_eq!(listed(&world, "elsewhere"), Vec::from_iter((0..10).map(|number| format!("ann-{number}"))).join(" "));
    assert_eq!(world.redis.keys("posse:2:*@default"), [""; 0]);
}

#[test]
fn an_earlier_queue_in_a_strict_order_gets_all_of_a_limits_slots() {
    let world = World::new();
    let in_queue = |queue: &'static str| move |n| with(by(queue, n, &["sleep 0.02"]), json!({ "queue": queue }));
    world.redis.push_all((0..2000).map(in_queue("low")));
    let settings = "posse['workers'] = { 'Act' => { 'concurrency_limit' => 2 } }";
    let _daemon = run_under(&world, settings, &["-q", "high", "-q", "low", "-c", "5"]);
    world.await_ledger("finish", 10);
    world.redis.push_all((0..40).map(in_queue("high")));
    until("the urgent jobs to start", || numbers(&world, "high").len() == 40);

    let started = world.jids("start");
    let is_high = |jid: &String| jid.starts_with("high");
    let span = started.iter().rposition(is_high).unwrap() + 1 - started.iter().position(is_high).unwrap();
    assert!(span <= 42, "{} jobs of the later queue got in between", span - 40);
}

#[test]
fn a_class_that_is_resumed_in_a_fair_queue_keeps_each_tenants_order() {
    let world = World::new();
    posse_text(&world, "pause --class Act");
    let _daemon = run_under(&world, FAIR_QUEUE, &["default", "-c", "1"]);
    world.redis.push_all((0..20).map(|n| by("ann", n, &["await go"])));
    await_in_lanes(&world, 20);
    posse_text(&world, "resume --all");
    world.await_ledger("start", 1);
    world.redis.push_all((20..40).map(|n| by("ann", n, &[])));
    await_in_lanes(&world, 39);
    world.write("go", "");
    world.await_ledger("finish", 40);
    assert_eq!(numbers(&world, "ann"), Vec::from_iter(0..40));
    until("the class to give up its own lanes", || {
        !world.redis.ask::<Vec<String>>(&["HKEYS", "posse:1:controls"]).concat().contains("Act@")
    });
}

#[test]
fn status_samples_the_classes_in_shared_lanes_and_says_that_a_pause_may_hide_there() {
    let world = World::new();
    let job =
        |n| with(by("ann", n, &["await go"]), json!({ "class": if n % 4 == 0 { "PausedWorker" } else { "Act" } }));
    world.redis.push_all((3..44).map(job));
    let _daemon = run_under(&world, FAIR_QUEUE, &["default", "-c", "1"]);
    world.await_ledger("start", 1);
    await_in_lanes(&world, 40);
    posse_text(&world, "pause --class PausedWorker");
    let status = posse_json(&world, "status");
    assert_eq!(
        status["queues"][0]["classes"],
        json!([{ "class": "Act", "share": 0.75 }, { "class": "PausedWorker", "share": 0.25 }])
    );
    assert_mentions(
        &status["warnings"].to_string(),
        &["some of the 40 jobs that wait for their turn may be of a paused class"],
    );
}
