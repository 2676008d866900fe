//! What an earlier release left in Redis, and working beside one. `script/upgrade` runs the tests that need its binary.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

const FORMAT_1: &str = "tests/fixtures/format-1.jsonl";
const SETTINGS: &str = "posse['schedule'] = 'schedule.yml'
posse['workers'] = { 'UniqueWorker' => { 'deduplicate' => 'until_executed' } }";

fn world() -> World {
    let world = World::new();
    world.write("posse.rb", SETTINGS);
    world.write("schedule.yml", "tick: {cron: '* * * * * * UTC', class: Noop, queue: ticks}");
    world
}

fn old_posse(world: &World) -> std::process::Command {
    let mut command = world.command(std::env::var("POSSE_OLD_RELEASE").expect("script/upgrade sets this"));
    command.env("DYNO", "old-host");
    command
}

fn old_daemon(world: &World) -> Daemon {
    let app = source("tests/apps/act.rb");
    world
        .spawn(old_posse(world).args(["run", "default,paused,old", "-r", &app, "--lease", "2", "--config", "posse.rb"]))
        .ready()
}

#[test]
fn what_format_1_left_in_redis_opens_whole() {
    let world = world();
    for command in json_lines(source(FORMAT_1).as_ref()) {
        world.redis.tell(&Vec::from_iter(command.as_array().unwrap().iter().map(|word| word.as_str().unwrap())));
    }
    // So that the last tick is long past, whatever this machine's clock says.
    world.redis.tell(&["HINCRBYFLOAT", "posse:1:ticks", "tick", "-315360000"]);
    let status = posse_json(&world, "status");
    let held_back = status["held_back"].as_array().unwrap().iter();
    let held_back =
        held_back.map(|class| json!([class["class"], class["concurrency"], class["rate"], class["waiting"]]));
    assert_eq!(
        Value::from_iter(held_back),
        json!([
            ["CappedWorker", 1, null, 2],
            ["PausedWorker", null, null, 3],
            ["RatedWorker", null, "1/3153600000s", 1]
        ])
    );
    assert_eq!(status["pauses"].as_array().unwrap().len(), 2);
    assert_eq!(posse_json(&world, "jobs list --class PausedWorker").as_array().unwrap().len(), 3);
    assert_mentions(
        &world.posse(&["enqueue", "--config", "posse.rb", "UniqueWorker", r#"["await go"]"#]).err,
        &["deduplicated"],
    );

    let daemon = world.run(&["default,paused", "--lease", "2", "--config", "posse.rb"]);
    daemon.await_line("recovered 4 jobs");
    daemon.await_line("the recurring job tick was missed from 2016-12");
    world.push(job_of("PausedWorker", "paused 3", &[]));
    world.await_ledger("start", 4);
    world.write("go", "");
    world.await_ledger("finish", 6);
    assert_eq!(
        world.jids("start").iter().filter(|jid| jid.starts_with("paused") || jid.starts_with("rated")).count(),
        0
    );

    world.posse(&["limit", "PausedWorker", "--concurrency", "1"]).ok();
    world.posse(&["resume", "--all"]).ok();
    world.posse(&["limit", "RatedWorker", "--reset"]).ok();
    world.await_ledger("finish", 12);
    let order = |class: &str| Vec::from_iter(world.jids("start").into_iter().filter(|jid| jid.starts_with(class)));
    assert_eq!(order("paused "), ["paused 0", "paused 1", "paused 2", "paused 3"]);
    assert_eq!(order("capped"), ["capped 0", "capped 1", "capped 2"]);
    until("format 1 to be gone", || world.redis.keys("posse:1:waitlist:*").is_empty() && world.redis.held() == 0);
    assert_eq!((world.redis.keys("posse:1:unique:*").len(), world.redis.size("dead")), (0, 0));
}

#[test]
#[ignore = "it rewrites the fixture; see docs/development.md"]
fn record_format_1() {
    let world = world();
    let tell = |words: &str| Finished::of(old_posse(&world).args(words.split('|')), b"").ok();
    for words in [
        "pause|--class|PausedWorker|--queue|paused",
        "limit|CappedWorker|--concurrency|1",
        "limit|RatedWorker|--rate|1/876000h",
    ] {
        tell(words);
    }
    // That release takes a spent rate limit for an outage.
    world.expect_errors(&[KILLED, AWAY]);
    let daemon = old_daemon(&world);
    world.push(act("suspect", &["await go"]));
    world.await_ledger("start", 1);
    signal(daemon.runner(), Signal::KILL);
    daemon.await_nth(2, "runner ready");
    tell(r#"enqueue|--config|posse.rb|UniqueWorker|["await go"]"#);
    let numbered =
        |class, name: &'static str, count, steps| (0..count).map(move |n| job_of(class, format!("{name} {n}"), steps));
    world.redis.push_all(numbered("PausedWorker", "paused", 3, &[]).chain(numbered(
        "CappedWorker",
        "capped",
        3,
        &["await go"],
    )));
    world.redis.push_all(numbered("RatedWorker", "rated", 2, &[]).chain([act("held", &["await go"])]));
    world.push(with(act("queued", &[]), json!({ "queue": "paused" })));
    world.await_ledger("start", 6);
    until("it all to settle", || world.redis.held() == 4 && world.redis.size("queue:ticks") > 0);
    kill_together(world.processes());

    let mut lines = String::new();
    for key in ["posse:*", "queue:paused", "queues"].into_iter().flat_map(|pattern| world.redis.keys(pattern)) {
        let (command, words): (_, Vec<String>) = match world.redis.ask::<String>(&["TYPE", &key]).as_str() {
            "hash" => ("HSET", world.redis.ask(&["HGETALL", &key])),
            "list" => ("RPUSH", world.redis.ask(&["LRANGE", &key, "0", "-1"])),
            "set" => ("SADD", world.redis.ask(&["SMEMBERS", &key])),
            "zset" => (
                "ZADD",
                world
                    .redis
                    .ask::<Vec<String>>(&["ZREVRANGE", &key, "0", "-1", "WITHSCORES"])
                    .into_iter()
                    .rev()
                    .collect(),
            ),
            _ => continue,
        };
        lines += &format!("{}\n", json!([vec![command.into(), key], words].concat()));
    }
    fs::write(source(FORMAT_1), lines).unwrap();
}

#[test]
#[ignore = "script/upgrade runs it"]
fn an_old_release_and_this_one_share_a_redis_and_lose_nothing() {
    let world = world();
    world.posse(&["limit", "CappedWorker", "--concurrency", "3"]).ok();
    let new_daemon = || world.run(&["default,paused,new", "--lease", "2", "--config", "posse.rb"]);
    let (mut daemons, batch) = ([old_daemon(&world), new_daemon()], 1000);
    // Each release's host dies in turn, and the other release recovers its jobs.
    for round in 0..6 {
        let job = |n: usize| job_of(["CappedWorker", "PausedWorker", "Act", "Act"][n % 4], n, &["lock", "sleep 0.02"]);
        world.posse(&["pause", "--class", "PausedWorker", "--for", "1"]).ok();
        world.redis.push_all((round * batch..(round + 1) * batch).map(job));
        world.await_ledger("start", round * batch + batch / 4);
        let doomed = &daemons[round % 2];
        let (jid, own_queue) = (format!("held-{round}"), ["old", "new"][round % 2]);
        world.push(with(act(&jid, &["once await never"]), json!({ "queue": own_queue })));
        until("a job that only it can hold", || world.path(&format!("{jid}.once")).exists());
        kill_together([doomed.pid(), doomed.pool()].into_iter().chain(children(doomed.pool())));
        daemons[1 - round % 2].await_line(&format!(":{}:", doomed.pool()));
        daemons[round % 2] = if round % 2 == 0 { old_daemon(&world) } else { new_daemon() };
    }
    until("the old release to work its own queue", || {
        world.jids("finish").iter().filter(|jid| ["held-0", "held-2", "held-4"].contains(&jid.as_str())).count() >= 3
    });
    daemons[0].stop();
    let total = 6 * (batch + 1);
    until("every job to finish", || BTreeSet::from_iter(world.jids("finish")).len() == total);
    daemons[1].stop();
    let ticks: Vec<_> =
        world.redis.jobs("queue:ticks").iter().map(|job| job["scheduled_at"].as_f64().unwrap()).collect();
    assert!(ticks.is_sorted_by(|earlier, later| earlier < later));
    assert_eq!((world.ledger("overlap"), world.redis.size("dead"), world.redis.held()), (vec![], 0, 0));
    println!("{total} jobs, none lost, {} finished twice", world.ledger("finish").len() - total);
}
