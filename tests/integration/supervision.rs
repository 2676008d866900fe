//! Stopping, quieting and replacing processes.

use crate::support::*;

#[test]
fn a_stop_lets_jobs_finish_and_hands_the_rest_back_in_order() {
    let world = World::new();
    let jobs = [
        act("quick", &["await go"]),
        act("slow", &["daemonize", "ensure"]),
        act("stubborn", &["stubborn"]),
        act("next", &[]),
    ];
    world.redis.push_all(jobs.clone());
    let mut daemon = world.run(&["default", "-c", "3", "-t", "2", "-P", "pid"]);
    assert_eq!(std::fs::read_to_string(world.path("pid")).unwrap(), daemon.pid().to_string());
    world.await_ledger("start", 3);
    daemon.signal(Signal::INT);
    daemon.await_line("is quiet");
    world.write("go", "");
    assert_eq!(daemon.wait().code(), Some(0));
    assert_eq!((world.jids("finish"), world.jids("ensure")), (vec!["quick".into()], vec!["slow".into()]));
    assert_eq!(world.redis.jobs("queue:default"), jobs[1..]);
    assert_eq!(
        (world.processes(), world.redis.keys_besides_history(), world.path("pid").exists()),
        (vec![], vec!["posse:2:app".into()], false)
    );
}

#[test]
fn a_quiet_daemon_finishes_its_jobs_and_takes_no_more() {
    let world = World::new();
    world.push(act("running", &["await go"]));
    let mut daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    daemon.signal(Signal::TSTP);
    until("the heartbeat to say so", || world.ruby("Sidekiq::ProcessSet.new.first&.stopping?") == true);
    world.push(act("late", &[]));
    world.write("go", "");
    daemon.await_line("done");
    daemon.stop();
    assert_eq!((world.jids("start"), world.redis.jids("queue:default")), (vec!["running".into()], vec!["late".into()]));
}

#[test]
fn a_dead_runner_or_pool_is_replaced_and_its_jobs_do_not_wait_for_the_lease() {
    for victim in [Daemon::runner, Daemon::pool] {
        let world = World::new();
        world.expect_errors(&[KILLED]);
        world.push(act("job", &["spawn", "await go"]));
        let daemon = world.run(&["default", "--lease", "3600"]);
        let subprocess = pid_in(&world.await_ledger("spawn", 1)[0]["child"]);
        signal(victim(&daemon), Signal::KILL);
        world.await_ledger("start", 2);
        assert!(!is_alive(subprocess));
        world.write("go", "");
        assert_eq!(daemon.await_line("done")["interrupted_count"], 1);
    }
}

#[test]
fn no_process_outlives_a_killed_supervisor() {
    let world = World::new();
    world.push(act("job", &["spawn", "stubborn"]));
    let daemon = world.run(&["default", "other"]);
    world.await_ledger("spawn", 1);
    daemon.signal(Signal::KILL);
    until("every process to end", || world.processes().is_empty());
    assert_eq!(world.redis.jids("queue:default"), ["job"]);
}

#[test]
fn an_app_that_cannot_boot_ends_the_daemon_and_no_job_is_taken() {
    for (initializer, words) in
        [("raise 'no database'", "no database"), ("Sidekiq.on(:startup) { raise 'no hook' }", "no hook")]
    {
        let world = World::new();
        world.expect_errors(&[FAILED]);
        world.write("initializer.rb", initializer);
        world.push(act("job", &[]));
        let mut daemon = world.spawn(&mut world.run_command(&["default", "other"]));
        assert_eq!(daemon.wait().code(), Some(1));
        let line = daemon.await_line(&format!("the pool cannot start: {words}"));
        assert_mentions(&line["exception.backtrace"].to_string(), &["initializer.rb:1"]);
        assert_eq!((daemon.saying("ready").len(), world.redis.jobs("queue:default")), (0, vec![act("job", &[])]));
        assert_eq!((world.processes(), world.redis.keys_besides_history()), (vec![], vec![]));
    }
}

#[test]
fn a_missing_app_or_ruby_is_named() {
    let world = World::new();
    world.posse(&["run", "default"]).refused(&["no app", "-r"]);
    world.posse(&["run", "default", "-r", "gone.rb"]).refused(&["gone.rb does not exist"]);
    let finished = Finished::of(&mut world.run_command(&["--ruby", "no-such-ruby"]), b"");
    assert_eq!(finished.code, Some(1));
    assert_mentions(&finished.out, &["cannot start no-such-ruby", "--ruby"]);
}

#[test]
fn the_embedded_redis_is_durable_and_has_one_daemon() {
    let world = World::new();
    let url = format!("unix://{}", world.path("data/redis.sock").display());
    let start = || {
        world
            .spawn(world.run_command(&["default", "-t", "0", "--embedded-redis", "data"]).env_remove("REDIS_URL"))
            .ready()
    };
    let mut daemon = start();
    Finished::of(&mut world.run_command(&["--embedded-redis", "data"]), b"").refused(&["in use by another daemon"]);
    world.ruby(&format!("Sidekiq.redis = {{ url: '{url}' }}; Act.perform_async('await go')"));
    world.await_ledger("start", 1);
    daemon.stop();
    world.write("go", "");
    let mut daemon = start();
    world.await_ledger("finish", 1);
    daemon.stop();
}

#[test]
fn the_demo_runs_anywhere_and_leaves_nothing_behind() {
    let world = World::new();
    std::fs::create_dir(world.path("tmp")).unwrap();
    let out = Finished::of(world.command(POSSE).arg("demo").env("TMPDIR", world.path("tmp")), b"").ok();
    assert_mentions(&out, &["imported 50000 rows", "IOError", "TidyWorker", "All 6 jobs are done"]);
    assert_eq!(std::fs::read_dir(world.path("tmp")).unwrap().count(), 0);
    let pids =
        Vec::from_iter(out.split("pid=").skip(1).map(|rest| rest.split_whitespace().next().unwrap().parse().unwrap()));
    assert!(!pids.is_empty() && !pids.into_iter().any(is_alive));
}

#[test]
fn no_signal_undoes_a_quiet_or_a_stop() {
    use Signal as S;
    for signals in
        [&[S::TSTP, S::HUP][..], &[S::HUP, S::HUP, S::TSTP], &[S::TSTP, S::USR2, S::TSTP], &[S::HUP, S::TERM, S::HUP]]
    {
        let world = World::new();
        world.write("initializer.rb", "sleep 0.01 while File.exist?('slow')");
        world.push(act("running", &["await go"]));
        let mut daemon = world.run(&["default"]);
        world.await_ledger("start", 1);
        world.write("slow", "");
        // Each TTIN shows that the signal before it has been handled.
        for (index, number) in signals.iter().enumerate() {
            daemon.signal(*number);
            if !signals[..index].contains(&S::TERM) {
                daemon.signal(S::TTIN);
                daemon.await_nth(index + 1, "jobs running in pool 0: 1");
            }
        }
        daemon.await_line("is quiet");
        std::fs::remove_file(world.path("slow")).unwrap();
        world.push(act("late", &[]));
        until("one pool to be left", || children(daemon.pid()).len() == 1);
        world.write("go", "");
        world.await_ledger("finish", 1);
        daemon.stop();
        assert_eq!((world.redis.jids("queue:default"), daemon.saying(") is ready").len()), (vec!["late".into()], 1));
    }
}

#[test]
fn a_frozen_pool_is_not_ready_and_is_replaced() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[KILLED]);
    world.push(act("job", &["lock", "await go"]));
    let daemon = world.run(&["default", "--lease", "2", "--health-address", &port.to_string()]);
    world.await_ledger("start", 1);
    signal(daemon.pool(), Signal::STOP);
    until("it not to be ready", || try_http(port, "GET", "/readiness", "").unwrap().1.contains("does not answer"));
    daemon.await_line("has been frozen");
    world.await_ledger("start", 2);
    assert_eq!(world.ledger("overlap"), [Value::Null; 0]);
}
