//! Processes that die, freeze or are stopped at a bad moment.

use crate::support::*;

#[test]
fn whichever_processes_are_killed_a_running_daemon_finishes_their_jobs() {
    let runner: fn(&Daemon) -> u32 = Daemon::runner;
    for victims in [&[runner][..], &[Daemon::pool], &[Daemon::pid], &[Daemon::pid, Daemon::pool, runner]] {
        let world = World::new();
        world.expect_errors(&[KILLED]);
        world.redis.push_all(["a", "b", "c"].map(|jid| act(jid, &["lock", "spawn", "await go"])));
        let mut doomed = world.run(&["default", "--lease", "2"]);
        let subprocesses = world.await_ledger("spawn", 3);
        let mut survivor = world.run(&["default", "--lease", "2"]);
        kill_together(victims.iter().map(|victim| victim(&doomed)));
        until("the jobs' subprocesses to die", || !subprocesses.iter().any(|entry| is_alive(pid_in(&entry["child"]))));
        world.await_ledger("start", 4);
        world.write("go", "");
        world.await_ledger("finish", 3);
        survivor.stop();
        doomed.signal(Signal::TERM);
        doomed.wait();
        assert_eq!((world.ledger("overlap"), world.processes(), world.redis.lasting_keys()), (vec![], vec![], vec![]));
    }
}

#[test]
fn recovered_jobs_go_to_the_front_in_order_without_a_scan() {
    let world = World::new();
    world.redis.push_all(["1", "2", "3", "4"].map(|jid| act(jid, &["await never"])));
    let doomed = world.run(&["default", "-c", "3", "--lease", "2"]);
    world.await_ledger("start", 3);
    let bystander = world.run(&["other", "--lease", "2"]);
    // Each daemon scans once as it starts, for the lists of GitLab's fetcher.
    let stats = || world.redis.ask::<String>(&["INFO", "commandstats"]);
    until("those scans", || stats().contains("cmdstat_scan:calls=2,"));
    kill_together([doomed.pid(), doomed.pool()]);
    bystander.await_line("recovered 3 jobs");
    let counts: Vec<_> =
        world.redis.jobs("queue:default").iter().map(|job| json!([job["jid"], job["interrupted_count"]])).collect();
    assert_eq!(json!(counts), json!([["1", 1], ["2", 1], ["3", 1], ["4", null]]));
    assert!(stats().contains("cmdstat_scan:calls=2,") && !stats().contains("cmdstat_keys"));
}

#[test]
fn a_poison_job_is_buried_and_its_neighbours_succeed() {
    for (poison, error) in [("kill KILL", "SIGKILL"), ("kill SEGV", "SIG"), ("kill_pool", "SIGKILL")] {
        let world = World::new();
        world.write("initializer.rb", "Sidekiq.death_handlers << ->(job, error) { Ledger.note('death', jid: job['jid'], error: error.class.name) }");
        world.push(with(act("poison", &["await go", poison]), json!({ "dead": false })));
        world.redis.push_all((0..9).map(|n| act(&n.to_string(), &["await calm", "sleep 0.1"])));
        let daemon = world.run(&["default"]);
        world.await_ledger("start", 10);
        world.write("go", "");
        daemon.await_line("ended with");
        // Other work flows while the suspects are still stuck.
        world.push(act("other", &[]));
        world.await_ledger("finish", 1);
        world.write("calm", "");
        world.await_ledger("finish", 10);
        assert_eq!(world.await_ledger("death", 1)[0]["error"], "Posse::Crashed");
        let dead = world.redis.jobs("dead");
        assert_eq!((dead.len(), &dead[0]["jid"]), (1, &json!("poison")));
        assert!(dead[0]["error_message"].as_str().unwrap().starts_with(error), "{dead:?}");
        let runs = world.jids("start").iter().filter(|jid| *jid == "poison").count();
        assert!((3..=if poison == "kill_pool" { 9 } else { 6 }).contains(&runs), "{runs} runs");
    }
}

#[test]
fn after_three_lost_hosts_long_jobs_still_all_run_at_once_and_none_is_buried() {
    let world = World::new();
    world.redis.push_all((0..20).map(|n| act(&n.to_string(), &["lock", "await go"])));
    for round in 1..=3 {
        let doomed = world.run(&["default", "--lease", "2"]);
        world.await_ledger("start", 20 * round);
        kill_together([doomed.pid(), doomed.pool(), doomed.runner()]);
    }
    let daemon = world.run(&["default", "--lease", "2"]);
    world.await_ledger("start", 80);
    signal(daemon.runner(), Signal::KILL);
    daemon.await_line(KILLED);
    world.await_ledger("start", 100);
    world.write("go", "");
    world.await_ledger("finish", 20);
    assert_eq!((world.redis.size("dead"), world.ledger("overlap")), (0, vec![]));
}

#[test]
fn a_runner_that_can_no_longer_work_is_replaced_and_its_pool_is_not_ready_meanwhile() {
    for (fault, error) in
        [("once kill STOP", "has been frozen"), ("once exec", "a closed socket"), ("once hog 600", "has been frozen")]
    {
        let (world, port) = (World::new(), free_port());
        world.write("initializer.rb", "sleep 0.01 while File.exist?('slow')");
        let daemon = world.run(&["default", "--health-address", &port.to_string(), "--freeze-timeout", "8"]);
        world.write("slow", "");
        world.push(act("fault", &[fault]));
        until("the pool not to be ready", || {
            try_http(port, "GET", "/readiness", "").unwrap().1.contains("waiting for a runner")
        });
        world.push(act("next", &[]));
        daemon.await_line(error);
        assert!(world.redis.jids("queue:default").contains(&"next".into()));
        std::fs::remove_file(world.path("slow")).unwrap();
        world.await_ledger("finish", 2);
        until("the pool to be ready", || try_http(port, "GET", "/readiness", "").unwrap().0 == 200);
    }
}

#[test]
fn daemons_that_come_and_go_never_run_a_job_twice_at_once_or_count_a_crash() {
    let world = World::new();
    world
        .redis
        .push_all((0..6).map(|n| act(&n.to_string(), &["lock", if n % 2 == 0 { "ensure" } else { "stubborn" }])));
    let start = || world.run(&["default", "-t", "1", "-c", "6"]);
    let mut daemons = vec![start()];
    for round in 1..=5 {
        world.await_ledger("start", round * 6);
        daemons.push(start());
        daemons[round - 1].signal(Signal::TERM);
    }
    daemons[5].signal(Signal::TERM);
    assert!(daemons.iter_mut().all(|daemon| daemon.wait().success()));
    let jobs = world.redis.jobs("queue:default");
    assert_eq!((jobs.len(), world.ledger("overlap")), (6, vec![]));
    assert!(jobs.iter().all(|job| job.get("interrupted_count").is_none()));
}

#[test]
fn a_job_outlasts_its_lease_but_a_frozen_owner_loses_it() {
    let world = World::new();
    world.push(act("job", &["await_own", "raise_until calm"]));
    let owner = world.run(&["default", "--lease", "2"]);
    world.await_ledger("start", 1);
    let mut heir = world.run(&["default", "--lease", "2"]);
    outlast(&world, scale(5, 20));
    assert_eq!(world.ledger("start").len(), 1);

    let (pool, runner) = (owner.pool(), owner.runner());
    signal(pool, Signal::STOP);
    let second = pid_in(&world.await_ledger("start", 2)[1]["pid"]);
    // The old run fails while its pool is frozen, so that a result is waiting when the pool wakes.
    world.write(&format!("go-{runner}"), "");
    world.await_ledger("raising", 1);
    signal(pool, Signal::CONT);
    owner.await_line("lost its lease");
    owner.await_nth(2, ") is ready");
    assert_eq!((is_alive(runner), world.redis.size("retry"), world.redis.held()), (false, 0, 1));

    world.write("calm", "");
    world.write(&format!("go-{second}"), "");
    heir.await_line("done");
    heir.stop();
    assert_eq!(
        (world.ledger("start").len(), world.redis.lasting_keys().iter().any(|key| key.contains("held"))),
        (2, false)
    );
}

#[test]
fn a_job_that_holds_rubys_lock_does_not_delay_the_heartbeat() {
    let world = World::new();
    let daemons = [(); 2].map(|()| world.run(&["default", "--lease", "2"]));
    world.push(act("hog", &["hog 6"]));
    world.await_ledger("finish", 1);
    assert!(world.ledger("start").len() == 1 && daemons.iter().all(|daemon| daemon.saying("recovered").is_empty()));
}

#[test]
fn term_to_every_process_at_once_is_one_orderly_stop() {
    let world = World::new();
    world.redis.push_all([act("quick", &["sleep 1"]), act("slow", &["await never"])]);
    let mut daemon = world.run(&["default", "other", "-t", "4"]);
    world.await_ledger("start", 2);
    world.processes().into_iter().rev().for_each(|pid| signal(pid, Signal::TERM));
    assert_eq!(daemon.wait().code(), Some(0));
    assert_eq!(
        (world.jids("finish"), world.redis.jobs("queue:default")),
        (vec!["quick".into()], vec![act("slow", &["await never"])])
    );
    assert_eq!(
        (daemon.saying("runner ready").len(), daemon.saying("ended with").len(), world.processes()),
        (2, 0, vec![])
    );
}

#[test]
fn jobs_of_gitlabs_dead_fetchers_are_adopted() {
    let world = World::new();
    world.write("fetcher.rb", format!("require '{}'\n{}", source("tests/apps/act.rb"), GITLAB_FETCHER));
    world.push(with(act("stranded", &["await go"]), json!({ "queue": "cron:a" })));
    let sidekiq = world.sidekiq(&["-r", "./fetcher.rb", "-q", "cron:a"]);
    world.await_ledger("start", 1);
    drop(sidekiq);
    world.write("go", "");
    world.redis.tell(&["LPUSH", "working:queue:cron:a:old-host:7", &act("old", &[]).to_string()]);

    let daemon = world.run(&["cron:a"]);
    assert_eq!(daemon.await_line("done")["jid"], "old");
    // The other fetcher's heartbeat has a minute to live, and its job is safe until then.
    assert_eq!(world.redis.keys("working:*").len(), 1);
    world.redis.tell(&["DEL", &world.redis.keys("reliable-fetcher-heartbeat-*")[0]]);
    assert_eq!(daemon.await_line("stranded: done")["interrupted_count"], 1);
}

#[test]
fn a_log_that_nobody_reads_stops_the_fetching_and_loses_no_line() {
    use std::io::BufRead;
    let (world, count) = (World::new(), 100_000);
    world.redis.push_all((0..count).map(|_| json!({ "class": "Noop", "queue": "default", "args": [] })));
    let mut child =
        world.run_command(&["default", "--lease", "2"]).stdout(std::process::Stdio::piped()).spawn().unwrap();
    let log = std::io::BufReader::new(child.stdout.take().unwrap());
    let _daemon = Daemon::adopt(child);
    until("the work to start", || world.redis.size("queue:default") < count);
    let left = wait_for("the work to stall", || {
        let left = world.redis.size("queue:default");
        outlast(&world, 1);
        (left == world.redis.size("queue:default")).then_some(left)
    });
    assert!(left > count / 2 && world.redis.held() == 0, "{left}");
    assert_eq!(
        log.lines().map(Result::unwrap).filter(|line| line.contains(r#""job_status":"done""#)).take(count).count(),
        count
    );
}

#[test]
fn a_new_daemon_recovers_the_pools_that_died_on_its_host_and_no_others() {
    let world = World::new();
    let flags = ["default", "-c", "1", "--lease", "600"];
    world.push(act("frozen", &["await go"]));
    let frozen = world.run(&flags);
    world.await_ledger("start", 1);
    let others = world.processes();
    world.push(act("orphan", &["await go"]));
    let _killed = world.run(&flags);
    world.await_ledger("start", 2);
    kill_together(world.processes().into_iter().filter(|pid| !others.contains(pid)));
    others.iter().for_each(|pid| signal(*pid, Signal::STOP));

    let daemon = world.run(&["default"]);
    daemon.await_line("recovered 1 jobs");
    world.await_ledger("start", 3);
    assert_eq!(
        (world.jids("start"), world.redis.held()),
        (["frozen", "orphan", "orphan"].map(String::from).to_vec(), 2)
    );
    drop(frozen);
}
