//! What an earlier release left in Redis, and working beside one. `script/upgrade` runs the tests that need its binary.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use crate::support::*;

const FORMAT_1: &str = "tests/fixtures/format-1.jsonl";
const FORMAT_2: &str = "tests/fixtures/format-2.jsonl";
const SETTINGS: &str = "posse['schedule'] = 'schedule.yml'
posse['workers'] = { 'UniqueWorker' => { 'deduplicate' => 'until_executed' } }";

/// The first release knows nothing of these.
const FORMAT_2_SETTINGS: &str =
    "posse['workers']['FairWorker'] = { 'fair_by' => 'meta.user', 'concurrency_limit_per_key' => 1 }";

fn world() -> World {
    let world = World::new();
    world.write("posse.rb", SETTINGS);
    world.write("schedule.yml", "tick: {cron: '* * * * * * UTC', class: Noop, queue: ticks}");
    world
}

fn world_of_format_2() -> World {
    let world = world();
    world.write("posse.rb", format!("{SETTINGS}\n{FORMAT_2_SETTINGS}"));
    world
}

fn load(world: &World, fixture: &str) {
    for command in json_lines(source(fixture).as_ref()) {
        world.redis.tell(&Vec::from_iter(command.as_array().unwrap().iter().map(|word| word.as_str().unwrap())));
    }
}

/// Writes the commands that would make Posse's keys and the paused queue again. No key is to expire.
fn save(world: &World, fixture: &str) {
    let mut keys = world.redis.keys_besides_history();
    keys.retain(|key| key != "posse:1:pulse");
    let mut lines = String::new();
    for key in keys.into_iter().chain(["queue:paused", "queues"].map(String::from)) {
        let ask =
            |words: &[&str]| world.redis.ask::<Vec<String>>(&[&words[..1], &[key.as_str()], &words[1..]].concat());
        let (command, words) = match world.redis.ask::<String>(&["TYPE", &key]).as_str() {
            "string" => ("SET", ask(&["MGET"])),
            "hash" => ("HSET", ask(&["HGETALL"])),
            "list" => ("RPUSH", ask(&["LRANGE", "0", "-1"])),
            "set" => ("SADD", ask(&["SMEMBERS"])),
            "zset" => ("ZADD", ask(&["ZREVRANGE", "0", "-1", "WITHSCORES"]).into_iter().rev().collect()),
            _ => continue,
        };
        lines += &format!("{}\n", json!([vec![command.into(), key], words].concat()));
    }
    fs::write(source(fixture), lines).unwrap();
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
    load(&world, FORMAT_1);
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
    save(&world, FORMAT_1);
}

#[test]
fn what_format_2_left_in_redis_opens_whole() {
    let world = world_of_format_2();
    load(&world, FORMAT_2);
    // The request to cancel is to stand, whatever this machine's clock says.
    world.redis.tell(&["HSET", "posse:1:controls", "cancelling", &format!("{:.0}", 1000.0 * (now() + 3600.0))]);
    let bid = world.redis.ask::<Vec<String>>(&["ZRANGE", "posse:2:batches", "0", "0"]).remove(0);
    assert_eq!(batch_counts(&world, &bid), [3, 1, 2, 0, 0]);
    let waiting = posse_json(&world, "status")["waiting"].take();
    let held_back = waiting.as_array().unwrap().iter().filter(|row| row["reason"] != "recovery");
    assert_eq!(
        Value::from_iter(held_back.map(|row| json!([row["class"], row["reason"], row["jobs"]]))),
        json!([
            ["CappedWorker", "pause_or_limit", 2],
            ["FairWorker", "turn_or_limit", 4],
            ["PausedWorker", "pause_or_limit", 4],
            ["SuspectWorker", "crashes", 2]
        ])
    );
    assert_eq!(listed(&world, "--class SuspectWorker"), "suspect-0 suspect-1");
    let twin = world.posse(&["enqueue", "--config", "posse.rb", "UniqueWorker", r#"["await go"]"#]);
    assert_mentions(&twin.err, &["deduplicated"]);

    let daemon = world.run(&["default,paused", "--lease", "2", "--config", "posse.rb"]);
    daemon.await_line("recovered 5 jobs");
    world.push(job_of("PausedWorker", "paused-3", &[]));
    world.await_ledger("start", 5);
    world.write("go", "");
    world.await_ledger("finish", 11);
    assert_eq!(batch_counts(&world, &bid), [3, 2, 1, 0, 0]);

    posse_text(&world, "limit PausedWorker --concurrency 1");
    posse_text(&world, "resume --all");
    world.await_ledger("finish", 19);
    assert_eq!(["capped", "ann", "bob"].map(|name| numbers(&world, name)), [[0, 1, 2]; 3]);
    assert_eq!(["capped", "ann", "bob"].map(|name| most_at_once(&world, name)), [1; 3]);
    assert_eq!(numbers(&world, "paused"), [0, 2, 3], "the second was cancelled");
    assert_eq!((batch_counts(&world, &bid), world.ledger("env").len()), ([3, 3, 0, 0, 0], 1));
    until("nothing to be held", || world.redis.held() == 0);
    for pattern in ["posse:2:waitlist:*", "posse:2:suspects:*", "posse:2:lane:*", "posse:1:unique:*", "dead"] {
        assert_eq!(world.redis.keys(pattern), [""; 0]);
    }
}

#[test]
#[ignore = "it rewrites the fixture; see docs/development.md"]
fn record_format_2() {
    let world = world_of_format_2();
    let tell = |words: &str| Finished::of(old_posse(&world).args(words.split('|')), b"").ok();
    tell("pause|--class|PausedWorker|--class|SuspectWorker|--queue|paused");
    tell("limit|CappedWorker|--concurrency|1");
    let _daemon = old_daemon(&world);
    tell(r#"enqueue|--config|posse.rb|UniqueWorker|["await go"]"#);
    let numbered = |class, name: &'static str, count, changes: Value| {
        (0..count).map(move |n| with(job_of(class, format!("{name}-{n}"), &["await go"]), changes.clone()))
    };
    world.redis.push_all(numbered("PausedWorker", "paused", 3, json!({})));
    world.redis.push_all(numbered("CappedWorker", "capped", 3, json!({})));
    world.redis.push_all(numbered("SuspectWorker", "suspect", 2, json!({ "posse_crash": { "crashes": 2 } })));
    for user in ["ann", "bob"] {
        world.redis.push_all(numbered("FairWorker", user, 3, json!({ "meta.user": user })));
    }
    world.push(with(act("queued", &[]), json!({ "queue": "paused" })));
    let old_gem =
        PathBuf::from(old_posse(&world).get_program()).ancestors().nth(3).unwrap().join("clients/ruby/lib/posse.rb");
    world.ruby(&format!(
        "require {old_gem:?}
        Posse.cancel('paused-1')
        Posse::Batch.new.enqueue_on(:success, Act, 'env CALLBACK').jobs do
          [Act.perform_async, Act.perform_async('await go'), PausedWorker.perform_async]
        end"
    ));
    world.await_ledger("start", 6);
    world.await_ledger("finish", 1);
    until("it all to settle", || world.redis.held() == 5 && world.redis.keys("posse:2:sorter:*").is_empty());
    kill_together(world.processes());
    save(&world, FORMAT_2);
}

#[test]
#[ignore = "script/upgrade runs it"]
fn an_old_release_and_this_one_share_a_redis_and_lose_nothing() {
    let has_format_2 = Finished::of(old_posse(&World::new()).arg("--help"), b"").ok().contains("batches");
    let world = if has_format_2 { world_of_format_2() } else { world() };
    world.posse(&["limit", "CappedWorker", "--concurrency", "3"]).ok();
    let new_daemon = || world.run(&["default,paused,new", "--lease", "2", "--config", "posse.rb"]);
    let (mut daemons, batch) = ([old_daemon(&world), new_daemon()], 1000);
    // Each release's host dies in turn, and the other release recovers its jobs.
    for round in 0..6 {
        let job = |n: usize| {
            let job = job_of(["CappedWorker", "PausedWorker", "FairWorker", "Act"][n % 4], n, &["lock", "sleep 0.02"]);
            with(job, json!({ "meta.user": n % 7, "padding": "x".repeat(if n % 50 < 4 { 200_000 } else { 0 }) }))
        };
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
