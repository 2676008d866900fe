//! Plain Sidekiq beside Posse, and after it.

use std::collections::BTreeSet;

use crate::support::*;

const LIMITED: &str = "posse['workers'] = { 'RatedWorker' => { 'rate_limit' => '1/hour' } }";

fn release_with_gem(world: &World) -> Value {
    world.ruby(&format!("require '{}'; Posse.release", source("clients/ruby/lib/posse.rb")))
}

#[test]
fn a_plain_sidekiq_gets_its_share_of_a_backlog_that_was_sorted_before_it_came() {
    let with_key_limit = FAIR_QUEUE.replace("'meta.user'", "'meta.user', 'concurrency_limit_per_key' => 5");
    for settings in [FAIR_QUEUE, FAIR_CLASS, &with_key_limit] {
        let world = World::new();
        world.redis.push_all((0..300).map(|n| by(["ann", "bob"][n % 2], n / 2, &["await_own"])));
        world.redis.push_all((0..5).map(|n| job_of("RatedWorker", format!("rated-{n}"), &[])));
        let limit = "\nposse['workers'] ||= {}\nposse['workers']['RatedWorker'] = { 'rate_limit' => '1/hour' }";
        let daemon = run_under(&world, &format!("{settings}{limit}"), &["default", "-c", "2"]);
        until("the queue to be sorted", || world.redis.size("queue:default") == 0);

        let mut sidekiq = world.sidekiq(&["-c", "2"]);
        daemon.await_line("fair order is suspended in the queue default");
        assert_mentions(&posse_text(&world, "status"), &["fair order is suspended in the queue default"]);
        world.write(&format!("go-{}", sidekiq.pid()), "");
        let of_tenants = || world.jids("finish").iter().filter(|jid| !jid.starts_with("rated")).count();
        until("Sidekiq to run all that Posse has no thread for", || of_tenants() == 298);
        assert!(world.jids("start").iter().filter(|jid| jid.starts_with("rated")).count() <= 1);

        sidekiq.stop();
        daemon.await_line("fair order is back in the queue default");
        world.redis.push_all((0..50).map(|n| by("cy", n, &[])));
        until("the queue to be sorted again", || world.redis.size("queue:default") == 0);
    }
}

#[test]
fn the_last_daemon_to_stop_returns_every_job_that_is_not_paused() {
    let world = World::new();
    posse_text(&world, "pause --class PausedWorker");
    posse_text(&world, "pause --key bob");
    let settings = format!("{FAIR_QUEUE}\n{LIMITED}");
    let [mut first, mut last] = [0, 1].map(|_| run_under(&world, &settings, &["default", "-c", "1", "-t", "1"]));
    let mut elsewhere = world.run(&["other"]);
    world
        .redis
        .push_all(["ann", "bob", "cy"].into_iter().flat_map(|user| (0..20).map(move |n| by(user, n, &["await go"]))));
    world.await_ledger("start", 2);
    world.redis.push_all(
        ["RatedWorker", "PausedWorker"]
            .into_iter()
            .flat_map(|class| (0..5).map(move |n| job_of(class, format!("{class}-{n}"), &["await go"]))),
    );
    await_in_lanes(&world, 68);

    first.stop();
    await_in_lanes(&world, 69);
    assert_eq!(first.saying("held-back"), [Value::Null; 0]);
    last.stop();
    let queued = world.redis.jids("queue:default");
    let queued = ["ann", "bob", "cy", "RatedWorker", "PausedWorker"].map(|name| numbers_among(&queued, name));
    assert_eq!(queued.each_ref().map(Vec::len), [20, 0, 20, 5, 0]);
    assert!(queued[3].is_sorted() && queued[0][2..].is_sorted(), "{queued:?}");
    let front = world.redis.jids("queue:default").into_iter().filter(|jid| !jid.starts_with("Rated")).take(10);
    let front = Vec::from_iter(front);
    assert_eq!(["ann", "cy"].map(|name| numbers_among(&front, name).len()), [5, 5], "the tenants must take turns");
    last.await_line("returned 45 held-back jobs");
    last.await_line("some jobs of the queue default (25 paused)");
    elsewhere.stop();
}

#[test]
fn a_daemon_that_stops_just_after_another_was_killed_is_the_last() {
    let world = World::new();
    let [killed, mut last] = [0, 1].map(|_| run_under(&world, FAIR_QUEUE, &["default", "-c", "1", "-t", "1"]));
    world.redis.push_all((0..20).map(|n| by("ann", n, &["await go"])));
    world.await_ledger("start", 2);
    await_in_lanes(&world, 18);
    kill_together([killed.pid(), killed.pool(), killed.runner()]);
    last.stop();
    assert_eq!(world.redis.size("queue:default"), 19);
    last.await_line("has not been heard from during this stop");
}

#[test]
fn a_queue_that_a_reload_leaves_to_plain_sidekiq_gets_its_jobs_back() {
    let world = World::new();
    let settings = |queue| format!("{LIMITED}\nsidekiq['queue_groups'] = ['{queue}']");
    world.redis.push_all((0..5).map(|n| job_of("RatedWorker", n, &[])));
    let daemon = run_under(&world, &settings("default"), &[]);
    await_in_lanes(&world, 4);
    world.write("posse.rb", settings("other"));
    daemon.signal(Signal::HUP);
    until("the old pool to leave", || posse_json(&world, "status")["queues"][0]["listeners"] == 0);

    // The daemon is held still, so that the warning can be seen before the daemon acts.
    daemon.signal(Signal::STOP);
    let _sidekiq = world.sidekiq(&[]);
    let warning = "no pool works the queue default, and plain Sidekiq cannot see 4 of its jobs";
    until("the warning", || posse_text(&world, "status").contains(warning));
    daemon.signal(Signal::CONT);
    daemon.await_line("returned 4 held-back jobs");
    world.await_ledger("finish", 5);
}

#[test]
fn a_stop_that_has_no_time_to_return_every_job_says_so_and_loses_none() {
    let (world, count) = (World::new(), scale(20_000, 1_000_000));
    world.redis.push_all((0..count).map(|n| by(&format!("user{}", n % 5000), n, &["await go"])));
    let mut daemon = run_under(&world, FAIR_QUEUE, &["default", "-c", "1", "-t", "1"]);
    until("the queue to be sorted", || world.redis.size("queue:default") == 0);

    // Redis takes no more writes once the first jobs are back.
    daemon.signal(Signal::TERM);
    while world.redis.size("queue:default") == 0 {
        assert!(daemon.is_running() || world.redis.size("queue:default") > 0);
    }
    world.redis.tell(&["CLIENT", "PAUSE", "60000", "WRITE"]);
    assert_eq!(daemon.wait().code(), Some(0));
    world.redis.tell(&["CLIENT", "UNPAUSE"]);
    daemon.await_line("the shutdown timeout has passed before every held-back job was returned");

    posse_text(&world, "release");
    assert_eq!(BTreeSet::from_iter(world.redis.jids("queue:default")).len(), count);
    assert_eq!(world.redis.size("queue:default"), count);
}

#[test]
fn a_killed_daemons_jobs_are_shown_and_released_by_the_command_or_the_gem() {
    let uses_gem = [("ruby".to_owned(), false)].into_iter().chain(sidekiqs().into_iter().map(|(ruby, _)| (ruby, true)));
    for (ruby, uses_gem) in uses_gem {
        let world = World::on(&ruby);
        let padding = "x".repeat(300_000);
        world.push(with(
            job_of("PlainWorker", "large-0", &["await go"]),
            json!({ "padding": padding, "queue": "other" }),
        ));
        world.redis.push_all((0..10).map(|n| by("ann", n, &["await go"])));
        let daemon = run_under(&world, FAIR_CLASS, &["default,other", "-c", "3", "--lease", "2"]);
        world.await_ledger("start", 3);
        await_in_lanes(&world, 8);
        kill_together([daemon.pid(), daemon.pool(), daemon.runner()]);

        let awaiting_recovery = || {
            let waiting = posse_json(&world, "status")["waiting"].take();
            let rows = waiting.as_array().unwrap().iter().filter(|row| row["reason"] == "recovery");
            rows.map(|row| row["jobs"].as_u64().unwrap()).sum::<u64>()
        };
        until("the lease to run out", || awaiting_recovery() == 3);
        assert_eq!(listed(&world, "").split(' ').count(), 11);
        if uses_gem {
            assert_eq!(release_with_gem(&world), 11);
            assert_eq!(release_with_gem(&world), 0);
        } else {
            assert_mentions(&posse_text(&world, "release"), &["Released 11 jobs"]);
        }
        assert_eq!(numbers_among(&world.redis.jids("queue:default"), "ann"), Vec::from_iter(0..10));
        assert!(world.redis.jobs("queue:other")[0]["padding"] == padding);
        assert_eq!(world.redis.lasting_keys(), [""; 0]);
    }
}

#[test]
fn the_gem_leaves_a_live_daemons_jobs_alone() {
    let world = World::new();
    world.push(act("running", &["await go"]));
    let _daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    assert_eq!(release_with_gem(&world), 0);
    assert_eq!((world.redis.held(), world.redis.size("queue:default")), (1, 0));
}
