//! `status`, the metrics, the alerts and `/demand`, which must all count the same jobs.

use crate::support::*;

const SETTINGS: &str = "posse['workers'] = {
  'FairWorker' => { 'fair_by' => 'meta.user' }, 'RatedWorker' => { 'rate_limit' => '1/hour' } }";

fn aged(class: &str, count: usize, seconds: f64) -> impl Iterator<Item = Value> {
    let changes = move |n: usize| json!({ "enqueued_at": now() - seconds, "meta.user": n });
    (0..count).map(move |n| with(job_of(class, format!("{class}-{n}"), &["await go"]), changes(n)))
}

/// The backlog of `default`, its latency and the age of its oldest job in hundreds of seconds, and whether those are
/// from a sample. `status` and the metrics must agree on them.
fn figures(world: &World, port: u16) -> [u64; 4] {
    let (status, page) = (posse_json(world, "status"), scrape(port));
    let queue = status["queues"].as_array().unwrap().iter().find(|queue| queue["name"] == "default").unwrap();
    let number = |name: &str| queue[name].as_f64().unwrap() as u64;
    let metric = |name: &str| total(&page, &format!("posse_queue_{name}"), &["default"]) as u64;
    let is_sampled = u64::from(queue["latency_sampled"] == true);
    let of_status =
        [number("size") + number("waiting"), number("latency_s") / 100, number("oldest_s") / 100, is_sampled];
    let of_metrics = [
        metric("backlog"),
        metric("latency_seconds") / 100,
        metric("oldest_job_seconds") / 100,
        metric("latency_sampled"),
    ];
    assert_eq!(of_status, of_metrics);
    of_status
}

#[test]
fn latency_is_that_of_the_oldest_job_that_no_operator_has_paused() {
    let (world, port) = (World::new(), free_port());
    posse_text(&world, "pause --class FairWorker --class PlainWorker");
    let _daemon = run_under(&world, SETTINGS, &["default", "-c", "2", "--metrics-address", &port.to_string()]);
    world.redis.push_all(aged("FairWorker", 20, 900.0).chain(aged("PlainWorker", 10, 600.0)));
    await_in_lanes(&world, 30);
    assert_eq!(figures(&world, port), [30, 0, 9, 0]);

    world.redis.push_all(aged("RatedWorker", 5, 300.0));
    world.await_ledger("start", 1);
    await_in_lanes(&world, 34);
    assert_eq!(figures(&world, port), [34, 3, 9, 0]);

    posse_text(&world, "resume --class PlainWorker");
    world.await_ledger("start", 2);
    assert_eq!(figures(&world, port), [33, 6, 9, 0]);
}

#[test]
fn a_latency_that_comes_from_a_sample_of_lanes_says_so() {
    let (world, port) = (World::new(), free_port());
    world.redis.push_all(aged("FairWorker", 500, 600.0));
    let _daemon = run_under(&world, SETTINGS, &["default", "-c", "1", "--metrics-address", &port.to_string()]);
    world.await_ledger("start", 1);
    await_in_lanes(&world, 499);
    assert_eq!(figures(&world, port), [499, 6, 6, 1]);
    assert_mentions(&posse_text(&world, "status"), &["at least 10m"]);
}

#[test]
fn the_jobs_that_pools_and_plain_sidekiqs_run_count_as_demand() {
    let (world, port) = (World::new(), free_port());
    let _daemon = world.run(&["default", "-c", "2", "--lease", "3", "--metrics-address", &port.to_string()]);
    let in_other = |job| with(job, json!({ "queue": "other" }));
    world.redis.push_all(aged("PlainWorker", 5, 0.0).chain(aged("OtherWorker", 4, 0.0).map(in_other)));
    let _sidekiq = world.sidekiq(&["-q", "other", "-c", "3"]);
    let demand = |query: &str| {
        let demand: Value =
            serde_json::from_str(&try_http(port, "GET", &format!("/demand{query}"), "").unwrap().1).unwrap();
        ["runnable", "running", "total"].map(|name| demand[name].as_u64().unwrap())
    };
    until("both to have beaten", || demand("") == [4, 5, 9]);
    assert_eq!(demand("?queue=default"), [3, 2, 5]);
    assert_eq!(total(&scrape(port), "posse_jobs_running", &["other"]), 3.0);
    assert_eq!(posse_json(&world, "status")["queues"][0]["running"], 2);
}

#[test]
fn the_shipped_alerts_fire_for_jobs_in_lanes() {
    let (world, port) = (World::new(), free_port());
    posse_text(&world, "pause --class FairWorker");
    world.redis.push_all(aged("FairWorker", 20, 7.0 * 3600.0));
    let mut first = run_under(&world, SETTINGS, &["default"]);
    await_in_lanes(&world, 20);
    first.stop();
    let _observer = world.run(&["other", "--metrics-address", &port.to_string()]);

    let page = scrape(port);
    let samples = page.lines().filter(|line| line.starts_with("posse_")).filter_map(|line| line.rsplit_once(' '));
    let series = samples.map(|(series, value)| json!({ "series": series, "values": format!("{value}x500") }));
    let fires = |alert: &str| {
        let expr = format!(r#"count(ALERTS{{alertname="{alert}", alertstate="firing", queue="default"}})"#);
        json!({ "expr": expr, "eval_time": "7h", "exp_samples": [{ "labels": "{}", "value": 1 }] })
    };
    let test = json!({
        "interval": "1m",
        "input_series": Value::from_iter(series),
        "promql_expr_test": [fires("PosseQueueHasNoListener"), fires("PosseJobsAreHeldBack")],
    });
    world.write("test.yml", json!({ "rule_files": [source("config/alerts.yml")], "tests": [test] }).to_string());
    Finished::of(world.command("promtool").args(["test", "rules", "test.yml"]), b"").ok();
}

#[test]
fn check_names_the_tools_that_cannot_see_held_back_jobs() {
    let world = World::new();
    let app = source("tests/apps/act.rb");
    let check =
        |arguments: &[&str]| world.posse(&[&["check", "--strict", "default,mailers", "-r"], arguments].concat()).ok();
    assert!(!check(&[&app]).contains("held-back"));

    world.write("posse.rb", SETTINGS);
    assert_mentions(&check(&[&app, "--config", "posse.rb"]), &["KEDA", "/demand", "Sidekiq Web", "posse gem"]);
    world.write("initializer.rb", format!("require '{}'", source("tests/apps/throttled_like.rb")));
    assert_mentions(&check(&[&app, "--boot"]), &["KEDA"]);

    for (name, text) in [("VERSION", "19.3.0"), ("config/application.rb", ""), ("app/workers/all_queues.yml", "[]")] {
        world.write(&format!("gitlab/{name}"), text);
    }
    assert_mentions(&check(&["gitlab", "--config", "posse.rb"]), &["admin API", "`posse jobs delete`"]);
}
