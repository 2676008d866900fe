//! Fetching, running, retrying and counting jobs that a real Sidekiq client pushed.

use std::collections::HashMap;

use crate::support::*;

#[test]
fn ten_thousand_jobs_run_once_each_in_the_right_pool() {
    let world = World::new();
    world.write(
        "all_queues.yml",
        "- {name: fast, urgency: high}\n- {name: slow}\n- {name: 'cron:slow', urgency: throttled}",
    );
    let mut daemon = world.run(&["--queue-selector", "urgency=high", "urgency!=high", "--lease", "12"]);
    let pools: HashMap<String, String> = serde_json::from_value(world.ruby(
        r#"Act.set(queue: "fast").perform_async("raise")
           Act.set(queue: "slow", retry: 0).perform_async("raise")
           Array.new(10_000) do |n|
             job = Act.set(queue: %w[fast slow cron:slow][n % 3])
             [n % 4 == 0 ? job.perform_in(1, n) : job.perform_async(n), n % 3 == 0 ? "0" : "1"]
           end.to_h"#,
    ))
    .unwrap();
    world.await_ledger("finish", 10_000);
    world.push(with(act("long", &["await go"]), json!({ "queue": "fast" })));
    let census = r#"stats = Sidekiq::Stats.new
        [stats.processed, stats.failed, stats.enqueued, stats.scheduled_size, stats.workers_size,
         Sidekiq::RetrySet.new.map { |job| job["error_message"] }, Sidekiq::DeadSet.new.map(&:queue),
         Sidekiq::ProcessSet.new.map { |process| [process["queues"], process["concurrency"], process["busy"]] }.sort,
         Sidekiq::WorkSet.new.map { |_, _, work| work["payload"]["jid"] }]"#;
    until("the counters", || world.redis.ask::<Option<u32>>(&["GET", "stat:processed"]) >= Some(10_002));
    until("the busy list", || world.ruby(census)[8] == json!(["long"]));
    let mut census = world.ruby(census);
    // On a slow machine the failing job may have had its first retry by now.
    let retries = census[1].as_u64().unwrap() - 2;
    census[0] = (census[0].as_u64().unwrap() - retries).into();
    let processes = json!([[["fast"], 20, 1], [["slow", "cron:slow"], 20, 0]]);
    assert_eq!(census, json!([10_002, 2 + retries, 0, 0, 1, ["boom"], ["slow"], processes, ["long"]]));

    let finished = world.ledger("finish");
    let ran: HashMap<_, _> = finished
        .iter()
        .map(|run| (run["jid"].as_str().unwrap().into(), run["pool"].as_str().unwrap().into()))
        .collect();
    assert_eq!((finished.len(), ran), (10_000, pools));
    world.write("go", "");
    daemon.stop();
    assert_eq!(world.ruby("Sidekiq::ProcessSet.new(false).size"), 0);
    assert_eq!(world.redis.keys_besides_history(), ["posse:2:app"]);
    assert_eq!(world.redis.lasting_keys(), [""; 0]);
}

#[test]
fn a_job_runs_in_server_mode_inside_the_middleware_and_can_enqueue() {
    let world = World::new();
    world.write(
        "initializer.rb",
        r#"class Around
             def call(instance, job, queue)
               Ledger.note("around", seen: [instance.jid == job["jid"], queue, Sidekiq.server?.to_s])
               yield
             end
           end
           Sidekiq.configure_server { |config| config.server_middleware { |chain| chain.add(Around) } }"#,
    );
    world.push(act("parent", &["enqueue env ENABLE_SIDEKIQ_CLUSTER"]));
    let url = world.redis.url();
    // The job must push to the pool's Redis, and not to the one in the environment.
    let _daemon =
        world.spawn(world.run_command(&["default", "--redis-url", &url]).env("REDIS_URL", "unix:///nowhere")).ready();
    assert_eq!(world.await_ledger("env", 1)[0]["value"], "1");
    assert_eq!(world.ledger("around")[0]["seen"], json!([true, "default", "constant"]));
}

#[test]
fn concurrency_is_the_number_of_jobs_at_once() {
    let world = World::new();
    world.redis.push_all((0..5).map(|n| act(&n.to_string(), &["await go"])));
    let _daemon = world.run(&["default", "-c", "3"]);
    world.await_ledger("start", 3);
    assert_eq!((world.redis.held(), world.redis.jids("queue:default")), (3, vec!["3".into(), "4".into()]));
}

#[test]
fn repeats_are_weights() {
    let world = World::new();
    for queue in ["a", "b"] {
        world.redis.push_all((0..4000).map(|_| with(act(queue, &[]), json!({ "queue": queue }))));
    }
    let _daemon = world.run(&["a,a,a,b", "-c", "2"]);
    world.await_ledger("start", 4000);
    let share = world.jids("start")[..4000].iter().filter(|jid| *jid == "a").count();
    assert!((2500..3500).contains(&share), "{share}");
}

#[test]
fn a_scheduled_job_waits_for_its_time() {
    let world = World::new();
    let daemon = world.run(&["default"]);
    let due = now() + 1.5;
    world.redis.tell(&["ZADD", "schedule", &due.to_string(), &act("later", &[]).to_string()]);
    assert!(world.await_ledger("start", 1)[0]["at"].as_f64().unwrap() >= due);
    assert!(daemon.await_line("done")["enqueued_at"].is_string());
}

#[test]
fn retries_run_out_into_a_dead_set_of_limited_size() {
    let world = World::new();
    world.write("config/sidekiq.yml", ":dead_max_jobs: 3\n:max_retries: 2");
    world.redis.tell(&[
        "ZADD",
        "dead",
        "1",
        "ancient",
        &(now() - 9.0).to_string(),
        "old",
        &now().to_string(),
        "recent",
    ]);
    world.push(with(act("hopeless", &["raise"]), json!({ "backtrace": 2, "retry_queue": "low" })));
    let _daemon = world.run(&["default,low"]);
    for count in 0..2 {
        let job = wait_for("a retry", || world.redis.jobs("retry").pop().filter(|job| job["retry_count"] == count));
        assert_eq!(
            (&job["queue"], &job["error_class"], job["retried_at"].is_f64()),
            (&json!("low"), &json!("RuntimeError"), count > 0)
        );
        world.redis.hurry_retries();
    }
    world.redis.await_size("dead", 2);
    assert_eq!(world.redis.payloads("dead")[0], "recent");
    let dead = world.ruby("Sidekiq::DeadSet.new.first.then { |job| [job['retry_count'], job.error_backtrace.size] }");
    assert_eq!((dead, world.ledger("start").len()), (json!([2, 2]), 3));
}

#[test]
fn a_job_that_exits_or_kills_its_thread_only_fails() {
    let world = World::new();
    world.redis.push_all([act("a", &["exit"]), act("b", &["kill_thread"]), act("c", &[])]);
    let mut daemon = world.run(&["default", "-c", "1"]);
    world.await_ledger("finish", 1);
    world.redis.await_size("retry", 2);
    daemon.stop();
    assert_eq!(daemon.saying("runner ready").len(), 1);
}

#[test]
fn a_jid_that_is_running_waits_in_sight_and_holds_no_thread() {
    let (world, port) = (World::new(), free_port());
    let twin = act("twin", &["lock", "await go"]);
    world.redis.push_all([twin.clone(), twin, act("other", &[])]);
    let _daemon = world.run(&["default", "-c", "2", "--metrics-address", &port.to_string()]);
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "other");
    await_waiting_in_sight(&world, port, "twin", "same_jid");
    world.write("go", "");
    world.await_ledger("finish", 3);
    assert_eq!(world.ledger("overlap"), [Value::Null; 0]);
}

#[test]
fn a_job_that_fails_on_a_thread_which_has_only_just_begun_still_hears_its_fate() {
    let world = World::new();
    let slow_return = "def new(...) = super.tap { sleep 0.5 if Thread.current.name.to_s.start_with?('posse.') }";
    world.write("initializer.rb", format!("Thread.singleton_class.prepend(Module.new {{ {slow_return} }})"));
    world.redis.push_all(["a", "b", "c"].map(|jid| act(jid, &["raise"])));
    let _daemon = world.run(&["default", "-c", "1"]);
    world.redis.await_size("retry", 3);
}
