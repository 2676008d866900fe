//! The command line, as someone who has been paged uses it.

use crate::support::*;

#[test]
fn status_shows_the_worst_few_of_many_queues_and_fits_a_terminal() {
    let world = World::new();
    let job = |number: usize| {
        with(act("j", &[]), json!({ "queue": format!("q{number}"), "enqueued_at": now() - 10.0 * number as f64 }))
    };
    world.redis.push_all((0..5000).map(job));
    let status = posse_text(&world, "status");
    assert!(status.lines().count() < 60, "{status}");
    assert_mentions(&status, &["\nq4999 ", "4975 queues with jobs"]);

    let watch = format!("stty rows 20 cols 80; {POSSE} status --watch");
    let screen =
        world.spawn(world.command("script").args(["-qfc", &watch, "/dev/null"]).stdin(std::process::Stdio::piped()));
    let frame = wait_for("a frame with rates", || {
        screen
            .text()
            .split("\x1b[2J")
            .find(|frame| frame.contains("jobs/s") && frame.contains("\x1b[?7h"))
            .map(String::from)
    });
    assert!(frame.lines().count() <= 20 && frame.contains("q4999"), "{frame}");
}

#[test]
fn a_running_job_can_be_shown_failures_are_grouped_and_a_stop_says_what_it_waits_for() {
    let (world, port) = (World::new(), free_port());
    let mut daemon = world.run(&["default", "-t", "1", "--metrics-address", &port.to_string()]);
    world.redis.push_all([
        act("a", &["raise one"]),
        act("b", &["raise two"]),
        job_of("Missing", "c", &[]),
        act("long", &["await never"]),
    ]);
    world.redis.await_size("retry", 3);
    until("it to show", || posse_json(&world, "jobs show long")[0]["process"].is_string());
    assert_eq!(posse_json(&world, "jobs show long")[0]["place"], "running");
    let groups = Vec::from_iter(
        posse_json(&world, "jobs summary")
            .as_array()
            .unwrap()
            .iter()
            .map(|group| json!([group["class"], group["error_class"], group["jobs"]])),
    );
    assert_eq!(json!(groups), json!([["Act", "RuntimeError", 2], ["Missing", "NameError", 1]]));

    until("the supervisor to know of it", || total(&scrape(port), "sidekiq_running_jobs", &[]) == 1.0);
    assert_mentions(
        &world.posse(&["stop", "--pid", &daemon.pid().to_string()]).err,
        &["Waiting up to 1s for 1 running job"],
    );
    daemon.await_line("waits up to 1s for its running jobs: 1");
    daemon.wait();
}

#[test]
fn check_leads_with_what_is_wrong_and_what_was_set() {
    let world = World::new();
    world.push(with(act("j", &[]), json!({ "queue": "stray" })));
    let report = posse_text(&world, "check default --lease 20");
    let at = |words: &str| report.find(words).unwrap_or_else(|| panic!("{words:?} is not in {report}"));
    assert!(at("warning: the queue stray") < at("\nlease ") && at("\nlease ") < at("NOT SET"));
    assert!(at("NOT SET") < at("else 25s") && !report.contains(" none "), "{report}");
}

#[test]
fn status_does_not_call_a_pool_working_while_it_has_no_runner() {
    let world = World::new();
    world.expect_errors(&[KILLED]);
    let daemon = world.run(&["default"]);
    let trouble = || posse_json(&world, "status")["processes"][0]["trouble"].clone();
    assert_eq!(trouble(), Value::Null);

    world.write("initializer.rb", "sleep 0.01 until File.exist?('boot')");
    signal(daemon.runner(), Signal::KILL);
    until("status to tell", || trouble() == "is waiting for a runner");
    let status = posse_text(&world, "status");
    assert_mentions(&status, &["stalled", "is waiting for a runner"]);
    assert!(!status.contains("working"), "{status}");
    world.write("boot", "");
    until("the pool to work again", || trouble().is_null());

    // A pool that is down has no heartbeat, so only its supervisor can tell.
    std::fs::remove_file(world.path("boot")).unwrap();
    signal(daemon.pool(), Signal::KILL);
    until("word of the pool", || world.posse(&["status"]).err.contains("is not ready: pool 0 is down"));
}

#[test]
fn status_names_a_key_of_the_wrong_type_and_shows_the_rest() {
    let sidekiqs = ["retry", "schedule", "dead", "queues", "processes", "queue:bad", "host:1:a"];
    for key in sidekiqs.into_iter().chain(["posse:1:controls", "posse:1:leases", "posse:1:fences"]) {
        let world = World::new();
        world.push(act("job", &[]));
        world.redis.tell(&["SADD", "queues", "bad"]);
        world.redis.tell(&["SADD", "processes", "host:1:a"]);
        world.redis.tell(&["SET", key, "x"]);
        let status = posse_json(&world, "status");
        let queue = status["queues"].as_array().unwrap().iter().find(|queue| queue["name"] == "default");
        assert_eq!(queue.unwrap()["size"], 1, "{key}");
        assert_mentions(&status["warnings"].to_string(), &[&format!("the key {key} has the wrong type")]);
    }
}
