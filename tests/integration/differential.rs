//! The same jobs under real Sidekiq and under Posse, on each version of Sidekiq.

use std::collections::BTreeMap;

use crate::support::*;

fn since(world: &World, version: &str) -> bool {
    world.ruby(&format!("Gem::Version.new(Sidekiq::VERSION) >= Gem::Version.new('{version}')")) == true
}

fn jobs(knows_verdicts: bool) -> Vec<Value> {
    let plain = |jid: &str, steps: &[&str], keys: Value| with(act(jid, steps), keys);
    let hooked =
        |jid: &str, keys: Value| with(plain(jid, &[&format!("raise {jid}")], keys), json!({ "class": "Hooked" }));
    let mut jobs = vec![
        plain("succeeds", &[], json!({ "tags": ["a"], "custom": { "kept": 1.0 } })),
        plain("fails", &["raise"], json!({})),
        plain(
            "fails again",
            &["raise"],
            json!({ "retry_count": 3, "failed_at": now(), "retry_queue": "low", "backtrace": 2 }),
        ),
        plain("never retried", &["raise"], json!({ "retry": false })),
        plain("class decides", &["raise"], json!({ "retry": null })),
        plain("not kept", &["raise"], json!({ "retry": 0, "dead": false })),
        plain("out of time", &["raise"], json!({ "retry_for": 60, "retry_count": 0, "failed_at": now() - 100.0 })),
        plain("in time", &["raise"], json!({ "retry_for": 60, "retry": 0 })),
        plain("exits", &["exit"], json!({})),
        plain("unknown", &[], json!({ "class": "Missing" })),
        plain("stillborn", &[], json!({ "class": "Stillborn", "retry": 0 })),
        plain("tampered", &[], json!({ "tamper": "raise" })),
        plain("skipped", &["raise"], json!({ "skip": true })),
        plain("skips", &[], json!({ "raise": "Skip" })),
        plain("handled", &[], json!({ "raise": "Handled" })),
        hooked("slow", json!({})),
        hooked("negative", json!({})),
        hooked("unanswerable", json!({})),
        hooked("exhausted", json!({ "retry": 1, "retry_count": 0, "failed_at": now() })),
        hooked("broken", json!({ "retry": 0 })),
        hooked("unmourned", json!({ "retry": 0 })),
        plain("wrapped", &["raise slow"], json!({ "wrapped": "Hooked" })),
    ];
    // Sidekiq 6.4 does not know these answers. Posse gives them their later meaning.
    if knows_verdicts {
        jobs.extend([hooked("kill", json!({})), hooked("discard", json!({}))]);
    }
    jobs
}

/// Everything that hooks saw, by job, and everything that is left in Redis.
fn observe(world: &World, start: impl Fn(&[&str]) -> Daemon) -> BTreeMap<String, Value> {
    world.write("config/sidekiq.yml", ":poll_interval_average: 0.1\n:concurrency: 1\n:timeout: 1\n:queues: [default]");
    for (jid, keys) in [("due", json!({})), ("due and cancelled", json!({ "cancel": true }))] {
        world.redis.tell(&["ZADD", "schedule", "1", &with(act(jid, &[]), keys).to_string()]);
    }
    let mut server = start(&["-r", &source("tests/apps/differential.rb")]);
    world.await_ledger("finish", 1);
    world.redis.await_size("schedule", 0);
    let (jobs, began) = (jobs(since(world, "6.5.2")), now());
    world.redis.push_all(jobs.into_iter().chain([act("cut off", &["ensure"])]));
    until("the last job", || world.jids("start").contains(&"cut off".into()));
    let took = now() - began;
    server.stop();

    let mut seen: BTreeMap<String, Value> = BTreeMap::new();
    for entry in world.ledger("trace") {
        seen.entry(entry["jid"].as_str().unwrap().into())
            .or_insert(json!([]))
            .as_array_mut()
            .unwrap()
            .push(entry["what"].clone());
    }
    let left = "[Sidekiq::RetrySet, Sidekiq::DeadSet, Sidekiq::Queue].flat_map { |set| set.new.map { |job| [set, outline(job.item), job.try_at] } }";
    let script = format!(
        "require '{}'; Sidekiq::JobRecord.define_method(:try_at) {{ respond_to?(:score) ? score : 0 }}; {left}",
        source("tests/apps/differential.rb")
    );
    for entry in world.ruby(&script).as_array().unwrap() {
        let (jid, delay) = (entry[1]["jid"].as_str().unwrap(), entry[2].as_f64().unwrap() - began);
        if entry[0] == "Sidekiq::RetrySet" {
            let count = entry[1]["retry_count"].as_f64().unwrap();
            let is_hooked = jid == "slow" || (jid == "wrapped" && since(world, "7.1.3"));
            // Some versions ignore a delay that is no Integer.
            let is_heeded = || !since(world, "6.5.2") || since(world, "7.0.7");
            let least = if is_hooked && is_heeded() { 1000.0 } else { count.powi(4) + 15.0 };
            assert!((least..least + 10.0 * (count + 1.0) + took).contains(&delay), "{jid}: {delay}");
        }
        seen.insert(format!("stored: {jid}"), json!([entry[0], entry[1]]));
    }
    seen.insert("ensure".into(), json!(world.jids("ensure")));
    seen.insert("counters".into(), json!(world.redis.ask::<[u32; 2]>(&["MGET", "stat:processed", "stat:failed"])));
    seen
}

#[test]
fn hooks_middleware_and_redis_agree_with_sidekiq() {
    for (ruby, major) in sidekiqs() {
        let [theirs, ours] = [(); 2].map(|()| World::on(&ruby));
        let mut expected = observe(&theirs, |arguments| theirs.sidekiq(arguments));
        let seen = observe(&ours, |arguments| ours.run(arguments));
        // Sidekiq counts a job that a shutdown cuts off as processed and failed. Posse counts it when it ends.
        expected
            .get_mut("counters")
            .unwrap()
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|count| *count = (count.as_u64().unwrap() - 1).into());
        assert!(expected.len() > 40);
        for (name, expected) in &expected {
            assert_eq!(seen.get(name), Some(expected), "{name}, on Sidekiq {major}");
        }
        assert_eq!(seen.len(), expected.len());
    }
}

#[test]
fn an_iterable_job_stops_at_quiet_and_resumes() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        if !since(&world, "7.3.0") {
            continue;
        }
        world.push(job_of("Counting", "counting", &[]));
        let start = || world.run(&["default", "-r", &source("tests/apps/differential.rb")]);
        let first = start();
        world.await_ledger("item", 2);
        first.signal(Signal::TSTP);
        world.redis.await_size("queue:default", 1);
        world.write("resumed", "");
        start().await_line("done");
        let items: Vec<_> = world.ledger("item").iter().map(|entry| entry["item"].as_u64().unwrap()).collect();
        // Sidekiq's cursor is that of the last item begun.
        assert!(items == [0, 1, 2, 3] || items == [0, 1, 1, 2, 3], "{items:?}");
        assert_eq!(world.redis.size("retry"), 0);
    }
}

#[test]
fn posse_and_sidekiq_share_a_queue_and_run_each_others_retries() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("config/sidekiq.yml", ":poll_interval_average: 0.1");
        // Each fails under the host that gets it first, and succeeds only under the other.
        world.write(
            "initializer.rb",
            r#"class Picky < Act
                 sidekiq_retry_in { 10_000 }
                 def perform
                   host = ENV["SIDEKIQ_WORKER_ID"] ? "posse" : "sidekiq"
                   File.write(jid, host) unless File.exist?(jid)
                   sleep 0.02
                   File.read(jid) == host ? raise("not here") : Ledger.note("finish", jid: host)
                 end
               end"#,
        );
        let _hosts = [world.sidekiq(&["-c", "2"]), world.run(&["default", "-c", "2"])];
        until("both to be up", || world.redis.live_processes() == 2);
        world.ruby("40.times { Picky.perform_async }");
        until("every job to finish", || {
            world.redis.hurry_retries();
            world.ledger("finish").len() + world.redis.size("dead") == 40
        });
        let hosts = world.jids("finish");
        assert!(hosts.contains(&"posse".into()) && hosts.contains(&"sidekiq".into()), "{hosts:?}");
    }
}
