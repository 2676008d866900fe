//! Rolling restarts, and TTIN.

use std::fs::{self, File};
use std::process::{Child, Stdio};

use crate::support::*;

#[test]
fn a_rolling_restart_brings_new_settings_and_code_and_lets_long_jobs_finish() {
    let world = World::new();
    world.write("posse.rb", "sidekiq['queue_groups'] = %w[default a b]\nsidekiq['shutdown_timeout'] = 0");
    world.push(act("long", &["await go"]));
    let mut daemon = world.run(&["--config", "posse.rb"]);
    let old_runner = pid_in(&world.await_ledger("start", 1)[0]["pid"]);

    world.write("posse.rb", "sidekiq['queue_groups'] = %w[default new]");
    world.write("initializer.rb", "ENV['CODE'] = 'new'; sleep 0.5; Ledger.note('load')");
    daemon.signal(Signal::HUP);
    daemon.await_line("the restart is complete");
    world.push(with(act("fresh", &["env CODE"]), json!({ "queue": "new" })));
    assert_eq!(world.await_ledger("env", 1)[0]["value"], "new");
    daemon.await_nth(2, "has stopped");
    // Each new pool had loaded the app before the old one went quiet.
    for (pool, load) in world.ledger("load").iter().enumerate() {
        let quiet =
            daemon.await_line(&format!("pool {pool} is quiet"))["time"].as_str().unwrap().parse::<jiff::Timestamp>();
        assert!(load["at"].as_f64().unwrap() * 1000.0 < quiet.unwrap().as_millisecond() as f64 + 1.0);
    }
    assert_eq!(world.ledger("load").len(), 2);

    world.await_ledger("finish", 1);
    assert!(is_alive(old_runner));
    world.write("go", "");
    daemon.await_nth(3, "has stopped");
    assert_eq!(world.jids("finish"), ["fresh", "long"]);
    daemon.stop();
}

#[test]
fn bad_settings_code_or_redis_leave_the_old_pools_working() {
    let world = World::new();
    world.expect_errors(&[FAILED]);
    let good = format!("posse['redis_url'] = '{}'", world.redis.url());
    world.write("posse.rb", &good);
    let mut daemon =
        world.spawn(world.run_command(&["default", "--config", "posse.rb"]).env_remove("REDIS_URL")).ready();
    let runner = daemon.runner();
    for (round, (settings, code, words)) in [
        ("posse['lease'] = 'long'", "", "posse.rb:1"),
        (&good, "raise 'bad deploy'", "bad deploy"),
        (&good.replace("redis.sock", "none.sock"), "", "none.sock"),
    ]
    .into_iter()
    .enumerate()
    {
        world.write("posse.rb", settings);
        world.write("initializer.rb", code);
        daemon.signal(Signal::USR2);
        daemon.await_nth(round + 1, "keep working");
        daemon.await_line(words);
        world.push(act("job", &[]));
        assert_eq!(world.await_ledger("finish", round + 1)[round]["pid"], runner);
    }
    daemon.stop();
}

#[test]
fn a_reload_waits_out_an_outage_of_the_redis_in_use_for_as_long_as_a_boot() {
    let world = World::new();
    world.expect_errors(&[AWAY, "the new pool cannot reach"]);
    let mut daemon = world.run(&["default", "--boot-timeout", "15"]);

    world.redis.kill();
    daemon.signal(Signal::HUP);
    daemon.await_line("the new pool cannot reach");
    world.redis.revive();
    daemon.await_line("the restart is complete");
    assert!(daemon.saying("the restart has failed").is_empty());

    world.redis.kill();
    daemon.signal(Signal::HUP);
    daemon.await_line("the restart has failed");
    world.redis.revive();
    world.push(act("job", &[]));
    world.await_ledger("finish", 1);
    daemon.stop();
}

/// A `posse reload` that is still waiting. What it says is in the file `said`.
fn reload_until_it_says(world: &World, words: &str) -> Child {
    let said = File::create(world.path("said")).unwrap();
    let reload = world.command(POSSE).args(["reload", "-P", "posse.pid"]).stdout(Stdio::null()).stderr(said).spawn();
    until(words, || fs::read_to_string(world.path("said")).unwrap().contains(words));
    reload.unwrap()
}

#[test]
fn a_slow_reload_says_how_far_it_has_come() {
    let world = World::new();
    let _daemon = world.run(&["default", "other", "-P", "posse.pid"]);
    world.write("initializer.rb", "sleep 0.01 until ENV['SIDEKIQ_WORKER_ID'] == '0' || File.exist?('go')");
    let mut reload = reload_until_it_says(&world, "Restarting pool 1; 1 of 2 done.");
    world.write("go", "");
    assert!(reload.wait().unwrap().success());
    assert_eq!(fs::read_to_string(world.path("said")).unwrap().matches("pool 1;").count(), 1);
}

#[test]
fn an_old_pool_that_must_make_way_keeps_its_jobs_until_redis_is_back() {
    for flags in [["--replace", "sequence"], ["--max-app-copies", "1"]] {
        let world = World::new();
        world.expect_errors(&[AWAY]);
        world.push(act("long", &["await go"]));
        let mut daemon = world.run(&[&["default", "-t", "1", "-P", "posse.pid"], &flags[..]].concat());
        world.await_ledger("start", 1);
        world.redis.kill();
        daemon.await_line(AWAY);

        let mut reload = reload_until_it_says(&world, "Waiting for Redis");
        assert!(daemon.saying("to finish").is_empty(), "{flags:?}");
        world.write("go", "");
        world.await_ledger("finish", 1);
        world.redis.revive();
        assert!(reload.wait().unwrap().success());
        daemon.stop();
        assert_eq!(world.jids("start"), ["long"], "{flags:?}");
    }
}

#[test]
fn an_old_pool_keeps_its_last_outcome_through_an_outage() {
    let world = World::with_redis(&["--appendonly", "yes", "--appendfsync", "always"]);
    world.expect_errors(&[AWAY]);
    world.push(act("long", &["await go"]));
    let mut daemon = world.run(&["default", "-t", "1", "-P", "posse.pid"]);
    let (old_pool, old_runner) = (daemon.pool(), pid_in(&world.await_ledger("start", 1)[0]["pid"]));
    world.posse(&["reload", "-P", "posse.pid"]).ok();
    world.redis.kill();
    world.write("go", "");
    until("the old runner to end", || !is_alive(old_runner));
    // A pool that is stopping would have given up after 4 seconds.
    let ended_at = now();
    until("a long outage", || !is_alive(old_pool) || now() > ended_at + 5.0);
    world.redis.revive();
    daemon.await_line("has stopped");
    assert_eq!(world.redis.held() + world.redis.size("queue:default"), 0);
    daemon.stop();
    assert_eq!(world.jids("start"), ["long"]);
}

#[test]
fn redis_is_asked_afresh_before_an_old_pool_makes_way() {
    let world = World::new();
    world.expect_errors(&[AWAY, "the restart has failed"]);
    let settings = |url: &str| {
        format!("posse['redis_url'] = '{url}'\nposse['replace'] = 'sequence'\nposse['pidfile'] = 'posse.pid'")
    };
    world.push(act("long", &["await go"]));
    let mut daemon = run_with(&world, &settings(&world.redis.url())).ready();
    let point_at = |url: &str| world.write("gitlab.rb", settings(url));
    world.await_ledger("start", 1);

    point_at("unix:///nowhere.sock");
    world.posse(&["reload", "-P", "posse.pid"]).refused(&["cannot reach", "nowhere.sock"]);
    assert!(daemon.saying("in sequence").is_empty());

    // No pool has noticed this outage yet.
    point_at(&world.redis.url());
    signal(world.redis.pid(), Signal::STOP);
    let mut first = reload_until_it_says(&world, "Waiting for Redis");
    assert!(daemon.saying("in sequence").is_empty());
    world.write("go", "");

    // A later reload, to a Redis that works, does not wait behind that one.
    let other = Redis::start(&world.path("other"), &[]);
    point_at(&other.url());
    daemon.signal(Signal::HUP);
    daemon.await_line("in sequence");
    signal(world.redis.pid(), Signal::CONT);
    assert!(first.wait().unwrap().success());
    other.push_all([act("elsewhere", &[])]);
    world.await_ledger("finish", 2);
    daemon.stop();
    assert_eq!(world.jids("start"), ["long", "elsewhere"]);
}

#[test]
fn an_app_that_turns_out_to_run_only_once_is_not_stopped_while_redis_is_frozen() {
    let world = World::new();
    world.expect_errors(&[AWAY]);
    let check = "abort 'already running' if File.exist?('pid') && File.exist?(\"/proc/#{File.read('pid')}/cwd\")";
    world.write("initializer.rb", format!("{check}; File.write('pid', $$)"));
    let mut daemon = world.run(&["default", "-P", "posse.pid"]);
    signal(world.redis.pid(), Signal::STOP);
    let mut reload = world.spawn(world.command(POSSE).args(["reload", "-P", "posse.pid"]));
    until("a decision", || ["in sequence", "the restart waits"].iter().any(|words| daemon.text().contains(words)));
    assert!(daemon.saying("in sequence").is_empty());

    signal(world.redis.pid(), Signal::CONT);
    assert!(reload.wait().success());
    daemon.await_line("cannot start beside its old copy (already running)");
    daemon.stop();
}

#[test]
fn no_old_pool_makes_way_for_one_that_redis_would_refuse() {
    let world = World::new();
    world.expect_errors(&["the restart has failed"]);
    world.redis.tell(&["ACL", "SETUSER", "default", ">right"]);
    world.redis.tell(&["ACL", "SETUSER", "meek", "on", ">right", "~*", "+@all", "-@scripting"]);
    let settings = |login: &str, options: &str| {
        let url = world.redis.url().replace("//", &format!("//{login}")) + options;
        format!("posse['redis_url'] = '{url}'\nposse['replace'] = 'sequence'\nposse['pidfile'] = 'posse.pid'")
    };
    let daemon = run_with(&world, &settings(":right@", "")).ready();
    for (login, options, words) in [
        (":wrong@", "", "refused the login"),
        ("", "", "refused the login"),
        (":right@", "?db=99", "DB index"),
        ("meek:right@", "", "ACL"),
    ] {
        world.write("gitlab.rb", settings(login, options));
        world.posse(&["reload", "-P", "posse.pid"]).refused(&[words]);
        assert!(daemon.saying("in sequence").is_empty(), "{login} {options}");
    }
}

#[test]
fn ttin_logs_running_jobs_with_their_backtraces() {
    let world = World::new();
    world.push(act("job", &["log waiting", "await never"]));
    let daemon = world.run(&["default"]);
    daemon.await_line("waiting");
    daemon.signal(Signal::TTIN);
    assert_mentions(&daemon.await_line("Act JID-job: running")["backtrace"].to_string(), &["act.rb", "perform"]);
}
