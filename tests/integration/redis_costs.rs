//! What held-back jobs, large jobs and cancelling may cost Redis, counted in memory, scripts and commands.

use std::collections::BTreeSet;

use crate::support::*;

fn info(world: &World, name: &str) -> u64 {
    let info: String = world.redis.ask(&["INFO", "everything"]);
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("0");
    value.trim_start_matches("calls=").split(',').next().unwrap().parse().unwrap()
}

/// How much the sum of these figures of Redis's grows during `work`.
fn growth(world: &World, names: &[&str], work: impl FnOnce()) -> u64 {
    let sum = || names.iter().map(|name| info(world, name)).sum::<u64>();
    let before = sum();
    work();
    sum().saturating_sub(before)
}

#[test]
fn sorting_stops_before_redis_is_full_and_goes_on_when_there_is_room() {
    let (world, count) = (World::new(), 30_000);
    world.redis.push_all((0..count).map(|n| by(&format!("user{n}"), 0, &["await go"])));
    // A daemon's start costs Redis up to 2 MB, in scripts and command statistics. The ballast makes that small beside
    // the limit, so that only sorting can take Redis past 80%.
    world.redis.tell(&["SETRANGE", "ballast", "10000000", "x"]);
    let limit = info(&world, "used_memory") * 3 / 2;
    world.redis.tell(&["CONFIG", "SET", "maxmemory", &limit.to_string()]);
    let daemon = run_under(&world, FAIR_QUEUE, &["default", "-c", "2"]);
    daemon.await_line("fair order is suspended, because Redis has used over 80%");
    world.await_ledger("start", 2);
    assert!(info(&world, "used_memory") < limit);
    let unsorted = world.redis.size("queue:default");
    assert!((1..count - 1000).contains(&unsorted), "{unsorted} jobs are not sorted");
    posse_text(&world, "enqueue Noop");

    world.redis.tell(&["CONFIG", "SET", "maxmemory", &(info(&world, "used_memory") * 20 / 17).to_string()]);
    assert_mentions(&posse_text(&world, "status"), &["fair order is suspended, because Redis has used 8"]);
    world.redis.tell(&["CONFIG", "SET", "maxmemory", "0"]);
    daemon.await_line("fair order is back");
    world.redis.await_size("queue:default", 0);
}

#[test]
fn a_cancellation_and_many_tenants_leave_redis_tracking_few_keys() {
    let (world, count) = (World::new(), 3000);
    let settings = FAIR_QUEUE.replace("' }", "', 'concurrency_limit_per_key' => 1 }");
    let _daemon = run_under(&world, &settings, &["default", "--no-log-jobs"]);
    world.ruby(&format!("require '{}'; Posse.cancel('gone', 'user7-0')", source("clients/ruby/lib/posse.rb")));
    let looked_up = growth(&world, &["cmdstat_getex"], || {
        world.redis.push_all((0..count).map(|n| by(&format!("user{n}"), 0, &[])));
        world.await_ledger("finish", count - 1);
        until("nothing to be held", || world.redis.held() == 0);
    });
    assert_eq!(numbers(&world, "user7"), [0; 0]);
    assert!(looked_up < 10 && info(&world, "tracking_total_keys") < 100, "{looked_up} jids were looked up");
}

#[test]
fn idle_limited_classes_are_not_asked_for_jobs() {
    let (world, count) = (World::new(), 200);
    let limits = Vec::from_iter((0..count).map(|n| format!("'Class{n}Worker' => {{ 'concurrency_limit' => 5 }}")));
    let _daemon = run_under(&world, &format!("posse['workers'] = {{ {} }}", limits.join(", ")), &["default"]);
    world.redis.push_all((0..count).map(|n| job_of(&format!("Class{n}Worker"), n, &[])));
    world.await_ledger("finish", count);
    outlast(&world, 1);
    // In 16 seconds the pool looks at every waitlist, and the supervisor surveys every waitlist, at least once.
    let reads = growth(&world, &["cmdstat_zrange", "cmdstat_zrangebyscore"], || outlast(&world, 16));
    assert!(reads < count as u64, "{reads} sorted sets were read");

    world.push(job_of("Class7Worker", "later", &[]));
    world.await_ledger("finish", count + 1);
}

#[test]
fn listing_and_cancelling_read_many_tenants_in_one_script() {
    let (world, count) = (World::new(), 5000);
    posse_text(&world, "pause --class Act");
    world.redis.push_all((0..count).map(|n| by(&format!("user{n}"), 0, &[])));
    let _daemon = run_under(&world, FAIR_CLASS, &["default"]);
    await_in_lanes(&world, count);
    for (command, words) in [("jobs list --jid user4999-0", "user4999-0"), ("cancel user4999-0", "Cancelled 1 job")] {
        let scripts = growth(&world, &["cmdstat_evalsha"], || assert_mentions(&posse_text(&world, command), &[words]));
        assert!(scripts < count as u64 / 5, "{command} took {scripts} scripts");
    }
}

#[test]
fn large_jobs_stay_out_of_the_pools_hash_and_arrive_whole_after_a_crash() {
    for is_forbidden in [false, true] {
        let world = World::new();
        if is_forbidden {
            world.redis.tell(&["ACL", "SETUSER", "default", "-sort"]);
        }
        let digest = format!("digest {}", "x".repeat(500_000));
        world.redis.push_all((0..6).map(|n| by("ann", n, &[if n % 2 == 0 { &digest } else { "small" }, "await go"])));
        let arguments = ["default", "-c", "4", "--lease", "2", "--no-log-jobs"];
        let first = run_under(&world, FAIR_CLASS, &arguments);
        world.await_ledger("start", 4);
        assert_eq!(world.redis.keys("posse:3:large:*").is_empty(), is_forbidden);

        kill_together([first.pid(), first.pool(), first.runner()]);
        let _second = run_under(&world, FAIR_CLASS, &arguments);
        world.write("go", "");
        until("every job to finish", || BTreeSet::from_iter(world.jids("finish")).len() == 6);
        let sizes = Vec::from_iter(world.ledger("digest").into_iter().map(|mut entry| entry["bytes"].take()));
        assert!(sizes.len() >= 3 && sizes.iter().all(|size| size == 500_000), "{sizes:?}");
        until("nothing to be held", || world.redis.held() == 0 && world.redis.keys("posse:3:large:*").is_empty());
    }
}

#[test]
fn large_due_jobs_are_enqueued_in_order_and_found_by_their_ranks() {
    let (world, count) = (World::new(), 40);
    let text = "x".repeat(500_000);
    for n in 0..count {
        let job = json!({ "class": "Act", "queue": "unworked", "jid": n.to_string(), "args": [text] });
        world.redis.tell(&["ZADD", "schedule", &(n + 1).to_string(), &job.to_string()]);
    }
    let ranks = growth(&world, &["cmdstat_zrank"], || {
        let _daemon = run_under(&world, "", &["default"]);
        world.redis.await_size("queue:unworked", count);
    });
    let stored: Vec<String> = world.redis.ask(&["LRANGE", "queue:unworked", "0", "-1"]);
    let jid = |payload: &String| serde_json::from_str::<Value>(payload).unwrap()["jid"].take();
    assert_eq!(Vec::from_iter(stored.iter().rev().map(jid)), Vec::from_iter((0..count).map(|n| json!(n.to_string()))));
    assert_eq!((ranks, world.redis.size("schedule")), (count as u64, 0));
}
