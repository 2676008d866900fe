//! Workers in Rust, and commands.

use crate::support::*;

fn crab(jid: &str, task: &str, seconds: f64) -> Value {
    with(act(jid, &[]), json!({ "class": "Crab::RustyWorker", "args": [task, seconds] }))
}

#[test]
fn one_pool_mixes_rust_ruby_and_commands_within_one_concurrency() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Shell' => { 'command' => ['echo', 'from a command'] } }");
    world.push(with(crab("parent", "enqueue", 0.5), json!({ "meta.user": "ann", "correlation_id": "c1" })));
    world.redis.push_all([job_of("Shell", "shell", &[]), act("ruby", &["sleep 0.3"]), crab("last", "log", 0.0)]);
    let arguments = ["run", "-r", &source("tests/apps/act.rb"), "--config", "posse.rb", "-c", "1"];
    let daemon = world.spawn(&mut rusty(&world, &arguments)).ready();
    let child = daemon.await_line("from Ruby");
    assert_eq!(
        json!([child["correlation_id"], child["meta.user"], child["meta.caller_id"]]),
        json!(["c1", "ann", "Crab::RustyWorker"])
    );
    let done = daemon.await_line("parent: done");
    assert_eq!(
        json!([done["args"], done["urgency"], done["extra.crab_rusty_worker.seconds"]]),
        json!([["enqueue", "0.5"], "high", 0.5])
    );
    assert_eq!(
        (&daemon.await_line("from a command")["jid"], &daemon.await_line("last None 1")["jid"]),
        (&json!("shell"), &json!("last"))
    );
    daemon.await_nth(5, ": done");
    let statuses: Vec<_> =
        daemon.lines().iter().filter_map(|line| line["job_status"].as_str().map(str::to_owned)).collect();
    assert_eq!(statuses, ["start", "done"].repeat(5));
}

#[test]
fn errors_panics_and_unfit_arguments_are_failures_and_an_abort_is_poison() {
    let world = World::new();
    world.expect_errors(&["ended with SIGABRT"]);
    world.redis.push_all(["fail", "panic", "abort"].map(|task| crab(task, task, 0.0)));
    world.redis.push_all([with(crab("unfit", "", 0.0), json!({ "args": ["a", "hunter2"] })), act("unknown", &[])]);
    // With no app there is no need of Ruby.
    let daemon = world.spawn(rusty(&world, &["run", "-c", "1"]).env("PATH", "/nowhere")).ready();
    world.redis.await_size("retry", 4);
    world.redis.await_size("dead", 1);
    assert!(world.redis.jobs("dead")[0]["error_message"].as_str().unwrap().starts_with("SIGABRT"));
    for (jid, class, words) in [
        ("fail", "WorkerError", "invalid digit"),
        ("panic", "Panic", "oh no"),
        ("unfit", "WorkerError", "expected f64"),
        ("unknown", "UnknownClass", "Act is not"),
    ] {
        let line = daemon.await_line(&format!("{jid}: fail"));
        assert_eq!(line["exception.class"], format!("Posse::{class}"));
        assert_mentions(line["exception.message"].as_str().unwrap(), &[words]);
    }
    assert_mentions(&daemon.await_line("panic: fail")["exception.backtrace"][0].to_string(), &["rust_workers.rs"]);
    assert!(!daemon.text().contains("hunter2"));
}

#[test]
fn a_spinning_worker_delays_no_heartbeat_and_meets_its_time_limit() {
    let world = World::new();
    let daemons =
        [(); 2].map(|()| world.spawn(&mut rusty(&world, &["run", "--lease", "2", "--job-timeout", "5"])).ready());
    world.redis.push_all([crab("spin", "spin", 600.0), crab("wait", "wait", 0.0)]);
    world.redis.await_size("retry", 2);
    assert!(
        world
            .redis
            .jobs("retry")
            .iter()
            .all(|job| job["error_class"] == "Posse::Timeout" && job.get("interrupted_count").is_none())
    );
    assert!(daemons.iter().all(|daemon| daemon.saying("recovered").is_empty()));
}

#[test]
fn blocking_jobs_get_every_thread_even_after_a_burst_and_cancelled_ones_are_handed_back() {
    let world = World::new();
    let mut daemon = world.spawn(&mut rusty(&world, &["run", "default", "-t", "600"])).ready();
    let burst = (0..5000).map(|_| json!({ "class": "RustNoop", "queue": "default", "args": [] }));
    let waiting: Vec<_> = (0..20).map(|n| crab(&format!("{n:02} wait"), "wait", 0.0)).collect();
    world.redis.push_all(burst.chain(waiting.clone()));
    daemon.await_nth(20, "wait: start");
    daemon.stop();
    // In a burst a job may be overtaken, and then finds no thread.
    let (overtaken, mut handed_back): (Vec<_>, Vec<_>) =
        world.redis.jobs("queue:default").into_iter().partition(|job| job["class"] == "RustNoop");
    handed_back.sort_by_key(|job| job["jid"].to_string());
    assert_eq!((handed_back, world.redis.size("retry")), (waiting, 0));
    let done = daemon.lines().into_iter().filter(|line| line["class"] == "RustNoop" && line["job_status"] == "done");
    assert_eq!(done.count() + overtaken.len(), 5000);
}

#[test]
fn the_catalogue_lists_rust_workers() {
    let world = World::new();
    let yaml = Finished::of(&mut rusty(&world, &["catalog", "--catalog", "-"]), b"").ok();
    assert_mentions(&yaml, &[":worker_name: Crab::RustyWorker\n  :feature_category: :crabs", ":name: rust_noop"]);
    assert_eq!(
        Finished::of(&mut rusty(&world, &["run", "--list-queues", "--queue-selector", "urgency=low"]), b"").ok(),
        "rust_noop\n"
    );
}

fn commands(world: &World, arguments: &[&str]) -> Daemon {
    world.write("job.sh", r#"cat > input; env > variables; echo hello; [ "$POSSE_JID" != bad ] || { seq 5000 >&2; exit 3; }; [ "$POSSE_JID" != slow ] || exec sleep 600; sleep 600 &"#);
    world.write("posse.rb", "posse['workers'] = { 'Script' => { 'command' => ['sh', 'job.sh'] }, 'Absent' => { 'command' => ['no-such-program'] } }");
    world
        .spawn(
            world
                .command(POSSE)
                .args(["run", "--config", "posse.rb", "--ruby", "no-such-ruby", "-c", "1"])
                .args(arguments),
        )
        .ready()
}

fn script(jid: &str) -> Value {
    job_of("Script", jid, &[])
}

#[test]
fn a_command_gets_its_job_as_data_and_leaves_nothing_running() {
    let world = World::new();
    let args = json!(["$(touch pwned)", "x".repeat(300_000)]);
    world.push(with(
        script("; touch pwned"),
        json!({ "args": args, "meta.user": "`touch pwned`\0", "correlation_id": "c1" }),
    ));
    let daemon = commands(&world, &[]);
    assert_eq!(daemon.await_line("done").get("cpu_s"), None);
    assert_eq!(json_lines(&world.path("input")), [args]);
    let variables = std::fs::read_to_string(world.path("variables")).unwrap();
    assert_mentions(
        &variables,
        &[
            "POSSE_JID=; touch pwned\n",
            "POSSE_META_USER=`touch pwned`\n",
            "POSSE_CORRELATION_ID=c1\n",
            "POSSE_ATTEMPT=1\n",
        ],
    );
    assert!(!world.path("pwned").exists());
    until("only the daemon's own four processes to be left", || world.processes().len() == 4);
}

#[test]
fn a_command_that_fails_hangs_or_is_missing_is_retried() {
    let world = World::new();
    world.redis.push_all([script("bad"), script("slow"), with(script("absent"), json!({ "class": "Absent" }))]);
    let _daemon = commands(&world, &["--job-timeout", "2"]);
    world.redis.await_size("retry", 3);
    let error = |jid: &str| {
        world.redis.jobs("retry").iter().find(|job| job["jid"] == jid).unwrap()["error_message"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    assert!(
        error("bad").starts_with("exit status 3: ")
            && error("bad").ends_with("4999\n5000")
            && error("bad").len() < 4200
    );
    assert_mentions(&(error("slow") + &error("absent")), &["time limit of 2s", "cannot run no-such-program"]);
}
