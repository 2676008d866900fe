//! Pauses and limits.

use crate::support::*;

fn await_waiting(world: &World, class: &str, count: usize) {
    let key = waitlist_of(class);
    until(&format!("{count} × {class} to be held back"), || world.redis.size(&key) == count);
}

fn scripts_run(world: &World) -> usize {
    let info: String = world.redis.ask(&["INFO", "commandstats"]);
    info.split("cmdstat_evalsha:calls=").nth(1).unwrap().split(',').next().unwrap().parse().unwrap()
}

#[test]
fn a_flood_that_is_capped_or_paused_lets_others_by_and_loses_nothing() {
    for control in
        ["limit FloodWorker --concurrency 2", "pause --class FloodWorker", "pause --where feature_category=import"]
    {
        let (world, port) = (World::new(), free_port());
        world.write("all_queues.yml", "- {name: default, worker_name: FloodWorker, feature_category: import}");
        world.redis.push_all((0..10_000).map(|n| job_of("FloodWorker", n, &["await go"])).chain([act("other", &[])]));
        posse_text(&world, control);
        let _daemons = [world.run(&["default", "--metrics-address", &port.to_string()]), world.run(&["default"])];
        let running = if control.starts_with("limit") { 2 } else { 0 };
        assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "other");
        await_waiting(&world, "FloodWorker", 10_000 - running);
        world.await_ledger("start", 1 + running);

        let status = posse_json(&world, "status");
        assert_eq!(status["queues"][0]["classes"], json!([{ "class": "FloodWorker", "share": 1.0 }]));
        assert_eq!(status["held_back"][0]["waiting"], 10_000 - running);
        assert_mentions(&posse_text(&world, "status"), &[if running > 0 { "2 at once" } else { "until resumed" }]);
        let page = scrape(port);
        assert_eq!(total(&page, "posse_waitlist_size", &["FloodWorker"]) as usize, 10_000 - running);
        let controls = [total(&page, "posse_concurrency_limit", &[]), total(&page, "posse_paused", &[])];
        assert_eq!(controls, if running > 0 { [2.0, 0.0] } else { [0.0, 1.0] });
        assert_promtool_accepts(&world, &page);
        let order: Vec<usize> = listed(&world, "default").split(' ').map(|jid| jid.parse().unwrap()).collect();
        assert!(order.is_sorted() && order.len() == 10_000 - running);
        assert_eq!(world.ledger("start").len(), 1 + running);

        world.write("go", "");
        posse_text(&world, if running > 0 { "limit FloodWorker --reset" } else { "resume --all" });
        world.await_ledger("finish", 10_001);
        until("the controls to be gone", || world.redis.lasting_keys() == ["posse:1:fences", "posse:1:leases"]);
        assert_eq!((world.ledger("finish").len(), world.redis.size("retry")), (10_001, 0));
    }
}

#[test]
fn a_pause_holds_at_once_survives_a_restart_keeps_the_order_and_causes_no_busy_loop() {
    for target in ["--queue default", "--class Act"] {
        let world = World::new();
        let mut daemon = world.run(&["default,other", "-c", "1"]);
        posse_text(&world, &format!("pause {target}"));
        let bare = json!({ "class": "Act", "queue": "default", "args": [] });
        world.redis.push_all((0..50).map(|number| act(&number.to_string(), &[])).chain([bare.clone(), bare]));
        let witness = |jid: &str, seconds: f64| {
            let job = with(job_of("Noop", jid, &[]), json!({ "queue": "other" }));
            world.redis.tell(&["ZADD", "schedule", &(now() + seconds).to_string(), &job.to_string()]);
        };
        witness("first", 0.0);
        daemon.await_line("JID-first: done");
        daemon.stop();

        let daemon = world.run(&["default,other", "-c", "1"]);
        until("the jobs to settle", || world.redis.held() == 0);
        let (before, began) = (scripts_run(&world), now());
        witness("second", 1.0);
        daemon.await_line("JID-second: done");
        assert!(((scripts_run(&world) - before) as f64) < 20.0 + 5.0 * (now() - began));
        assert_eq!(world.ledger("start").len(), 0);

        assert_mentions(&posse_text(&world, &format!("resume {target}")), &["Resumed"]);
        let jids: Vec<_> = world.await_ledger("finish", 52).iter().map(|entry| entry["jid"].clone()).collect();
        assert_eq!(jids[..50], (0..50).map(|number| json!(number.to_string())).collect::<Vec<_>>());
    }
}

#[test]
fn a_pause_for_a_time_ends_by_itself() {
    let world = World::new();
    let _daemon = world.run(&["default,mailers"]);
    let began = now();
    posse_text(&world, "pause --queue mailers --class LateWorker --for 1.5");
    world.redis.push_all([job_of("LateWorker", "a", &[]), with(act("b", &[]), json!({ "queue": "mailers" }))]);
    assert!(world.await_ledger("start", 2).iter().all(|start| start["at"].as_f64() >= Some(began + 1.5)));
    assert_eq!(posse_json(&world, "status")["pauses"], json!([]));
}

#[test]
fn a_limit_spans_daemons_changes_while_running_and_gets_a_dead_pools_slots_back() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Act' => { 'concurrency_limit' => 3 } }");
    let start = || world.run(&["default", "--config", "posse.rb", "--lease", "2"]);
    let first = start();
    world.redis.push_all((0..10).map(|number| act(&number.to_string(), &["await go"])));
    world.await_ledger("start", 3);
    let _second = start();
    await_waiting(&world, "Act", 7);

    assert_mentions(&posse_text(&world, "limit Act --concurrency 5"), &["Act: 5 at once"]);
    await_waiting(&world, "Act", 5);
    assert_eq!(world.await_ledger("start", 5).len(), 5);
    assert_mentions(&posse_text(&world, "limit Act --reset"), &["Act: 3 at once"]);

    kill_together([first.pid(), first.pool(), first.runner()]);
    world.write("go", "");
    until("every job to finish", || {
        world.jids("finish").into_iter().collect::<std::collections::HashSet<_>>().len() == 10
    });
    assert_eq!(world.redis.size("retry"), 0);
    until("the slots to be free", || world.redis.keys("posse:1:slots:*").is_empty());
}

#[test]
fn a_rate_limit_spans_daemons_and_holds_for_commands_too() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Hook' => { 'command' => ['true'], 'rate_limit' => '4/hour' } }");
    let daemons = [0, 1].map(|_| world.run(&["default", "--config", "posse.rb"]));
    let done = || daemons.iter().map(|daemon| daemon.saying(": done").len()).sum::<usize>();
    world.redis.push_all((0..16).map(|number| job_of("Hook", number, &[])));
    await_waiting(&world, "Hook", 12);
    until("four jobs", || done() == 4);

    let began = now();
    posse_text(&world, "limit Hook --rate 4/500ms");
    until("the rest", || done() == 16);
    assert!(now() - began >= 1.0, "three batches need two periods");
}

#[test]
fn suspects_wait_in_redis_in_sight_cause_no_busy_loop_and_use_no_rate_meanwhile() {
    let (world, port) = (World::new(), free_port());
    posse_text(&world, "limit Act --rate 10/hour");
    let daemon = world.run(&["default", "-c", "4", "--metrics-address", &port.to_string()]);
    let suspect = |jid| with(act(jid, &["await go"]), json!({ "posse_crash": { "crashes": 2, "ran": 600 } }));
    world.redis.push_all(["first", "second"].map(suspect));
    world.await_ledger("start", 1);
    await_waiting_in_sight(&world, port, "second", "crashes");

    let (before, began) = (scripts_run(&world), now());
    world.redis.tell(&["ZADD", "schedule", &(now() + 1.0).to_string(), &job_of("Noop", "witness", &[]).to_string()]);
    daemon.await_line("JID-witness: done");
    assert!(((scripts_run(&world) - before) as f64) < 20.0 + 15.0 * (now() - began));
    assert_eq!(world.redis.ask::<usize>(&["ZCARD", "posse:1:starts:Act"]), 1);

    let _another = world.run(&["default", "-c", "4"]);
    assert_eq!(world.await_ledger("start", 2)[1]["jid"], "second");
}

#[test]
fn a_backlog_that_is_held_back_takes_no_more_memory_than_in_its_queue() {
    let world = World::new();
    let memory = |key: &str| world.redis.ask::<usize>(&["MEMORY", "USAGE", key, "SAMPLES", "0"]);
    posse_text(&world, "pause --class Act");
    world.redis.push_all((0..20_000).map(|n| act(&format!("{n:024x}"), &[])));
    let queued = memory("queue:default");
    let _daemon = world.run(&["default"]);
    await_waiting(&world, "Act", 20_000);
    assert!(memory(&waitlist_of("Act")) < queued + queued / 20);
}

#[test]
fn commands_miss_no_job_that_pools_are_holding_back_meanwhile() {
    for (command, count) in [("migrate", "moved"), ("jobs delete default --yes", "changed"), ("jobs list", "listed")] {
        let world = World::new();
        world.write("all_queues.yml", "- {name: moved, worker_name: Act}");
        posse_text(&world, "pause --class Act --queue default");
        world.redis.push_all((0..30_000).map(|n| act(&n.to_string(), &[])));
        let _daemons = [world.run(&["default"]), world.run(&["default"])];
        let output = std::fs::File::create(world.path("report")).unwrap();
        let mut child = world.command(POSSE).args(command.split(' ')).arg("--json").stdout(output).spawn().unwrap();
        until("the command to be into the queue", || {
            world.redis.size("queue:default") < 30_000 || world.path("report").metadata().unwrap().len() > 0
        });
        signal(child.id(), Signal::STOP);
        posse_text(&world, "resume --queue default");
        until("the pools to be at work", || world.redis.size(&waitlist_of("Act")) > 0);
        signal(child.id(), Signal::CONT);
        assert!(child.wait().unwrap().success());
        let report: Value = serde_json::from_slice(&std::fs::read(world.path("report")).unwrap()).unwrap();
        let found = match count {
            "moved" => report[count].as_array().unwrap().iter().map(|row| row["jobs"].as_u64().unwrap()).sum(),
            "changed" => report[count].as_u64().unwrap(),
            _ => report.as_array().unwrap().len() as u64,
        };
        assert_eq!(found, 30_000, "{command}");
    }
}

#[test]
fn held_jobs_can_be_deleted_migrated_and_released_to_plain_sidekiq() {
    let world = World::new();
    world.write("all_queues.yml", "- {name: moved, worker_name: Act}");
    posse_text(&world, "pause --class Act");
    let mut daemon = world.run(&["default"]);
    world.redis.push_all((0..500).map(|number| act(&number.to_string(), &[])));
    await_waiting(&world, "Act", 500);
    daemon.stop();

    assert_eq!(posse_json(&world, "jobs delete default --jid 0 --yes")["changed"], 1);
    assert_mentions(&posse_text(&world, "migrate"), &["Moved 499 jobs"]);
    assert_mentions(&posse_text(&world, "status"), &["the queue moved holds 499 jobs and has no live listener"]);
    world.push(with(act("500", &[]), json!({ "queue": "moved" })));
    assert_mentions(&posse_text(&world, "release"), &["Released 499 jobs"]);
    posse_text(&world, "resume --class Act");
    assert_eq!(world.redis.lasting_keys(), [""; 0]);

    let _sidekiq = world.sidekiq(&["-q", "moved", "-c", "1"]);
    world.await_ledger("finish", 500);
    assert!(world.jids("finish").into_iter().eq((1..=500).map(|number| number.to_string())));
}

#[test]
fn slips_in_controls_are_named() {
    let world = World::new();
    world.write("all_queues.yml", "- {name: default, worker_name: ImportWorker, idempotent: false}");
    assert_mentions(&world.posse(&["pause", "--class", "ImprotWorker"]).err, &["did you mean ImportWorker"]);
    world.posse(&["pause"]).refused(&["name a --queue"]);
    world.posse(&["limit", "ImportWorker", "--rate", "fast"]).refused(&["100/minute"]);
    for (options, words) in [
        ("'rate_limit' => '5/week'", "100/minute"),
        ("'deduplicate' => 'until_executed'", "does not call idempotent"),
        ("'ttl' => 5", "an option of 'deduplicate'"),
        ("'reschedule_once' => true, 'deduplicate' => 'until_executing'", "needs 'until_executed'"),
    ] {
        world.write("posse.rb", format!("posse['workers'] = {{ 'ImportWorker' => {{ {options} }} }}"));
        world.posse(&["check", "--config", "posse.rb"]).refused(&["posse.rb:1", words]);
    }
}

#[test]
fn a_spent_rate_limit_blocks_nothing_else() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'SpentWorker' => { 'rate_limit' => '2/hour' } }");
    let daemon = world.run(&["default,other", "--config", "posse.rb"]);
    world.redis.push_all((0..5).map(|number| job_of("SpentWorker", number, &[])));
    world.await_ledger("finish", 2);
    await_waiting(&world, "SpentWorker", 3);
    for round in 1..=5 {
        world.redis.push_all([act("same", &[]), with(act("other", &[]), json!({ "queue": "other" }))]);
        world.await_ledger("finish", 2 + 2 * round);
    }
    assert_eq!(daemon.saying("Redis is away"), [Value::Null; 0]);
}
