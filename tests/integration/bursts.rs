//! Floods of very short jobs, which the pool fetches far ahead, and whose starts it reads from shared memory.

use std::collections::BTreeSet;

use crate::support::*;

/// The most jobs that a pool fetches ahead of its threads. Only those can overtake another, or be overtaken.
const MOST_AHEAD: usize = 1200;

/// `jobs` each come after 1,500 no-ops, by when the pool is fetching far ahead.
fn flood(world: &World, jobs: impl IntoIterator<Item = Value>) {
    let noop = |name: String| job_of("Noop", name, &[]);
    let before = |(index, job)| (0..1500).map(move |number| noop(format!("{index}-{number}"))).chain([job]);
    let after = (0..1500).map(|number| noop(format!("last-{number}")));
    world.redis.push_all(jobs.into_iter().enumerate().flat_map(before).chain(after));
}

fn with_status(daemon: &Daemon, status: &str) -> Vec<Value> {
    daemon.lines().into_iter().filter(|line| line["job_status"] == status).collect()
}

/// Those of `jids` that have not run, in order, once the log has caught up and only `left` are. None may run twice.
fn not_done(daemon: &Daemon, jids: &[String], left: usize) -> Vec<String> {
    let all = BTreeSet::from_iter(jids.iter().map(String::as_str));
    let done = wait_for("the log to catch up", || {
        let done = with_status(daemon, "done").into_iter().filter_map(|line| all.get(line["jid"].as_str()?).copied());
        Some(Vec::from_iter(done)).filter(|done| done.len() + left >= jids.len())
    });
    let distinct = BTreeSet::from_iter(done.iter().copied());
    assert_eq!(distinct.len(), done.len());
    jids.iter().filter(|jid| !distinct.contains(jid.as_str())).cloned().collect()
}

#[test]
fn a_crash_in_a_flood_is_charged_to_the_job_that_was_running_and_repeats_no_other() {
    for (ruby, major) in sidekiqs() {
        let world = World::on(&ruby);
        world.expect_errors(&["ended with exit status 7"]);
        // Nothing before the exit lets go of Ruby's lock, or writes to the pool.
        world.write(
            "initializer.rb",
            "class Bomb < Noop; IS_ARMED = !File.exist?('armed'); File.write('armed', ''); def perform(*go) = go.any? && IS_ARMED && exit!(7); end",
        );
        let mut daemon = world.run(&["default", "-c", "2"]);
        let bomb = |jid, steps| job_of("Bomb", jid, steps);
        world.push(bomb("dud", &[]));
        daemon.await_line("dud: done");
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", daemon.runner())).unwrap();
        assert!(maps.contains("posse-journal"), "Sidekiq {major}");

        flood(&world, [bomb("bomb", &["go"])]);
        until("every job", || with_status(&daemon, "done").len() >= 3002);
        let is_blamed = |line: &Value| line["interrupted_by"] == "exit status 7";
        let blamed: Vec<_> = daemon.lines().into_iter().filter(is_blamed).map(|line| line["jid"].clone()).collect();
        assert!(blamed.contains(&json!("bomb")) && blamed.len() <= 2, "Sidekiq {major}: {blamed:?}");
        daemon.stop();
        let done = Vec::from_iter(with_status(&daemon, "done").iter().map(|line| line["jid"].to_string()));
        assert_eq!((done.len(), BTreeSet::from_iter(&done).len()), (3002, 3002));
    }
}

#[test]
fn in_a_flood_each_line_has_its_place_and_each_job_its_own_cpu_time() {
    let world = World::new();
    world.write(
        "initializer.rb",
        // A collection would be charged to whichever job set it off.
        "GC.disable; class Act; def do_spin = (now = -> { Process.clock_gettime(Process::CLOCK_THREAD_CPUTIME_ID) }; stop = now.() + 0.05; nil until now.() > stop); end",
    );
    let daemon = world.run(&["default", "-c", "2"]);
    flood(&world, [act("talker", &["log hello"]), act("sleeper", &["sleep 0.2"]), act("spinner", &["spin"])]);
    until("every job", || with_status(&daemon, "done").len() >= 6003);

    let said = daemon.lines().into_iter().filter(|line| line["jid"] == "talker");
    let said = Vec::from_iter(said.map(|line| line["job_status"].as_str().unwrap_or("hello").to_owned()));
    assert_eq!(said[said.len() - 3..], ["start", "hello", "done"]);
    let cpu = |jid: &str| daemon.await_line(&format!("{jid}: done"))["cpu_s"].as_f64().unwrap();
    let (sleeper, spinner) = (cpu("sleeper"), cpu("spinner"));
    assert!(sleeper < 0.01 && (0.049..0.06).contains(&spinner), "{sleeper} {spinner}");
}

#[test]
fn what_was_fetched_ahead_of_long_jobs_goes_back_in_its_order() {
    let world = World::new();
    let daemon = world.run(&["default", "-c", "2"]);
    for round in 0..3 {
        let jids = Vec::from_iter((0..3000).map(|number| format!("{round}-{number}")));
        let noops = |jids: &[String]| Vec::from_iter(jids.iter().map(|jid| job_of("Noop", jid, &[])));
        let gate = |number| act(&format!("gate-{round}-{number}"), &[&format!("await go-{round}")]);
        world.redis.push_all([noops(&jids[..1500]), vec![gate(0), gate(1)], noops(&jids[1500..])].concat());
        world.await_ledger("start", 2 * round + 2);
        until("only the long jobs to be held", || world.redis.held() == 2);

        let queued = world.redis.jids("queue:default");
        assert_eq!(queued, not_done(&daemon, &jids, queued.len()));
        assert!(queued.ends_with(&jids[1500 + MOST_AHEAD..]));
        world.write(&format!("go-{round}"), "");
        world.redis.await_size("queue:default", 0);
    }
}

#[test]
fn middleware_that_a_job_adds_or_patches_takes_effect() {
    let changes = [
        "Thread.current[:sidekiq_capsule].then { [_1, _1.config] }.each { _1.server_middleware.add(Class.new { def call(*) = Ledger.note('seen').then { yield } }) }",
        "Sidekiq::Metrics::Middleware.prepend(Module.new { def call(*) = Ledger.note('seen').then { super } })",
    ];
    for ((ruby, _), change) in
        sidekiqs().iter().filter(|(_, major)| *major >= 7).flat_map(|one| changes.map(|change| (one, change)))
    {
        let world = World::on(ruby);
        world.write("initializer.rb", format!("class Act; def do_change = {change}; end"));
        let _daemon = world.run(&["default", "-c", "1"]);
        world.redis.push_all([act("first", &["change"]), act("second", &[])]);
        world.await_ledger("finish", 2);
        assert_eq!(world.ledger("seen").len(), 1, "{change}");
    }
}

#[test]
fn two_pools_share_slow_jobs_evenly_straight_after_a_burst_of_fast_ones() {
    let world = World::new();
    let daemon = world.run(&["default", "default", "-c", "5"]);
    let burst = Vec::from_iter((0..20_000).map(|n| format!("fast-{n}")));
    let slow = (0..30).map(|n| act(&n.to_string(), &["await go"]));
    world.redis.push_all(burst.iter().map(|jid| job_of("Noop", jid, &[])).chain(slow));
    let started = world.await_ledger("start", 10);
    assert_eq!(started.iter().filter(|entry| entry["pool"] == "0").count(), 5);

    // What either fetched ahead goes back to the queue, with any fast job that was overtaken, and nothing else does.
    until("the rest to be handed back", || world.redis.held() == 10);
    let (mut overtaken, waiting): (Vec<_>, Vec<_>) =
        world.redis.jids("queue:default").into_iter().partition(|jid| jid.starts_with("fast"));
    overtaken.sort_by_key(|jid| jid["fast-".len()..].parse::<usize>().unwrap());
    assert_eq!((waiting.len(), &overtaken), (20, &not_done(&daemon, &burst, overtaken.len())));
    assert!(overtaken.len() <= 2 * MOST_AHEAD);
    world.write("go", "");
    world.await_ledger("finish", 30);
    assert_eq!((world.ledger("start").len(), not_done(&daemon, &burst, 0)), (30, vec![]));
}
