//! Metrics, health checks, and the alerts and dashboard that read them.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

#[test]
fn under_load_the_metrics_equal_the_log_and_outlive_a_pool() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[KILLED]);
    world.write("all_queues.yml", "- {name: default, worker_name: Act, urgency: high, feature_category: stage}");
    let daemon = world.run(&["default", "default", "--metrics-address", &port.to_string()]);
    let job = |number: usize| match number % 100 {
        0 => with(act(&number.to_string(), &["raise"]), json!({ "retry": 0 })),
        1 => with(act(&number.to_string(), &[]), json!({ "retry_count": 0, "enqueued_at": now() - 30.0 })),
        _ => with(act(&number.to_string(), &[]), json!({ "class": "Noop", "enqueued_at": now() })),
    };
    for round in 1..=2 {
        world.redis.push_all((0..5000).map(job));
        let ended = || total(&scrape(port), "sidekiq_jobs_completion_seconds_count", &[]);
        until("every run to be counted", || ended() >= f64::from(round * 5000) && world.redis.held() == 0);
        if round == 1 {
            until("the deaths to be counted", || total(&scrape(port), "sidekiq_jobs_dead_total", &[]) == 50.0);
            let is_end = |line: &&Value| line["job_status"] == "done" || line["job_status"] == "fail";
            until("every run to be logged", || daemon.lines().iter().filter(is_end).count() == 5000);
            signal(daemon.pool(), Signal::KILL);
            daemon.await_nth(3, ") is ready");
        }
    }
    world
        .redis
        .push_all([act("slow", &["await go"]), with(act("j", &[]), json!({ "queue": "idle", "enqueued_at": 1 }))]);
    let runner = pid_in(&world.await_ledger("start", 201)[200]["pid"]);
    until("the job to show", || total(&scrape(port), "sidekiq_running_jobs", &["Act"]) == 1.0);
    signal(runner, Signal::KILL);
    daemon.await_line("interrupted");
    world.write("go", "");
    daemon.await_line("JID-slow: done");
    world.posse(&["pause", "--class", "Held"]).ok();
    world.push(job_of("Held", "held", &[]));
    let page = wait_for("the last counts", || {
        // Each pool reports in its own time.
        let has_all = |page: &String| {
            total(page, "gitlab_sli_sidekiq_execution_total", &[]) >= 10_001.0
                && total(page, "sidekiq_jobs_dead_total", &[]) >= 100.0
                && total(page, "posse_restarts_total", &["runner"]) >= 1.0
                && total(page, "sidekiq_jobs_interrupted_total", &[]) >= 1.0
        };
        Some(scrape(port)).filter(|page| has_all(page) && page.contains("posse_waitlist_size"))
    });

    let lines = daemon.lines();
    for (status, class) in [("done", "Noop"), ("done", "Act"), ("fail", "Act")] {
        let logged = lines.iter().filter(|line| line["job_status"] == status && line["class"] == class).count();
        let labels = [&format!("job_status=\"{status}\"")[..], &format!("worker=\"{class}\"")];
        assert_eq!(total(&page, "sidekiq_jobs_completion_seconds_count", &labels), logged as f64);
    }
    let retries = lines.iter().filter(|line| line["job_status"] == "start" && line["retry_count"] == 0).count() as i32;
    assert!(retries >= 100);
    let act = r#"{queue="default",worker="Act",urgency="high",external_dependencies="no",feature_category="stage",boundary="","#;
    for (name, labels, expected) in [
        ("sidekiq_jobs_failed_total", &[act][..], 100),
        ("sidekiq_jobs_dead_total", &[act], 100),
        ("sidekiq_jobs_retried_total", &[act], retries),
        ("sidekiq_jobs_interrupted_total", &[act], 1),
        ("sidekiq_jobs_queue_duration_seconds_count", &[act], retries),
        ("sidekiq_jobs_queue_duration_seconds_bucket", &[act, r#"le="10""#], 0),
        ("sidekiq_jobs_completion_seconds_bucket", &[r#"le="300""#], 10_001),
        ("gitlab_sli_sidekiq_queueing_apdex_success_total", &["\"Act\""], 0),
        ("posse_restarts_total", &["pool"], 1),
        ("posse_restarts_total", &["runner"], 1),
        ("posse_recovered_jobs_total", &[], 1),
        ("posse_set_size", &["dead"], 100),
        ("posse_queue_size", &["idle"], 1),
        ("posse_queue_listeners", &["default"], 2),
        ("sidekiq_concurrency", &[], 40),
    ] {
        assert_eq!(total(&page, name, labels), f64::from(expected), "{name} {labels:?} in\n{page}");
        assert_mentions(&page, &[name]);
    }
    assert!(total(&page, "posse_queue_latency_seconds", &["idle"]) > 1e9);
    assert!(total(&page, "posse_runner_memory_bytes", &[]) > 1e7);
    assert_promtool_accepts(&world, &page);

    Finished::of(world.command("promtool").args(["check", "rules", &source("config/alerts.yml")]), b"").ok();
    let dashboard: Value = serde_json::from_slice(&fs::read(source("config/grafana.json")).unwrap()).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = targets.map(|target| json!({ "record": "panel", "expr": target["expr"] })).collect();
    let groups: Vec<_> =
        rules.iter().zip(0..).map(|(rule, n)| json!({ "name": format!("{n}"), "rules": [rule] })).collect();
    world.write("panels.yml", json!({ "groups": groups }).to_string());
    Finished::of(world.command("promtool").args(["check", "rules", "--lint=none", "panels.yml"]), b"").ok();
    let queries = json!(rules).to_string() + &fs::read_to_string(source("config/alerts.yml")).unwrap();
    for name in queries.split(|c: char| !c.is_ascii_alphanumeric() && c != '_') {
        let is_ours = ["posse_", "sidekiq_", "gitlab_"].iter().any(|prefix| name.starts_with(prefix));
        assert!(!is_ours || page.contains(&format!("\n{name}")), "{name} is not served");
    }
}

#[test]
fn labels_are_bounded_and_harmless_whatever_classes_arrive() {
    let (world, port) = (World::new(), free_port());
    let _daemon = world.run(&["default", "--metrics-address", &port.to_string(), "--log-level", "info"]);
    let junk = |number| json!({ "class": format!("J{number}\"}} 1\n\\\u{1b}{}", "é".repeat(300)), "retry": false });
    world.redis.push_all((0..400).map(|number| with(act("j", &[]), junk(number))));
    until("the failures", || total(&scrape(port), "sidekiq_jobs_failed_total", &[]) == 400.0);
    world.push(act("real", &[]));
    until("a real class", || total(&scrape(port), "sidekiq_jobs_completion_seconds_count", &["\"Act\""]) == 1.0);

    let page = scrape(port);
    let series: BTreeSet<_> = page.lines().filter(|line| line.starts_with("sidekiq_jobs_failed_total")).collect();
    assert_eq!((series.len(), total(&page, "sidekiq_jobs_failed_total", &["\"other\""])), (102, 300.0));
    assert!(page.lines().all(|line| line.len() < 500 && !line.contains(char::is_control)));
    assert_promtool_accepts(&world, &page);
}

#[test]
fn readiness_gives_the_reason_and_comes_back() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[KILLED, AWAY]);
    let gitlabs_own =
        "module Gitlab; module HealthChecks; class Server; def start = raise('port in use'); end; end; end
                       Sidekiq.on(:startup) { Gitlab::HealthChecks::Server.new.start }";
    world.write("initializer.rb", format!("{gitlabs_own}\nsleep 0.01 until File.exist?('boot')"));
    let address = format!("localhost:{port}");
    let mut daemon =
        world.spawn(&mut world.run_command(&["default", "--health-address", &address, "--metrics-address", &address]));
    let expect = |status: u16, words: &str| {
        until(words, || {
            try_http(port, "GET", "/readiness", "").is_some_and(|got| got.0 == status && got.1.contains(words))
        });
        assert_eq!(try_http(port, "GET", "/liveness", "").unwrap(), (200, r#"{"status":"ok"}"#.into()));
    };
    let boot = || {
        world.write("boot", "");
        expect(200, r#"{"status":"ok"}"#);
        fs::remove_file(world.path("boot")).unwrap();
    };
    expect(503, "starting");
    boot();

    world.redis.kill();
    expect(503, "Redis is unreachable");
    assert_mentions(&scrape(port), &["\nposse_redis_up 0\n", "\nposse_ready 0\n"]);
    world.redis.revive();
    expect(200, "ok");

    signal(daemon.runner(), Signal::KILL);
    expect(503, "pool 0 is waiting for a runner");
    boot();
    signal(daemon.pool(), Signal::KILL);
    expect(503, "pool 0 is down");
    boot();

    assert_eq!(try_http(port, "GET", "/other", "").unwrap(), (404, String::new()));
    Finished::of(&mut world.run_command(&["default", "--health-address", &address]), b"")
        .refused(&["cannot serve health", &port.to_string()]);

    world.push(act("j", &["await go"]));
    world.await_ledger("start", 1);
    daemon.signal(Signal::TERM);
    expect(503, "stopping");
    world.write("go", "");
    assert!(daemon.wait().success());
}

#[test]
fn gitlab_rbs_keys_serve_metrics_over_tls() {
    let (world, port) = (World::new(), free_port());
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem";
    Finished::of(world.command("openssl").args(request.split(' ')), b"").ok();
    let settings = "sidekiq['exporter_tls_enabled'] = true
        sidekiq['exporter_tls_cert_path'] = 'cert.pem'
        sidekiq['exporter_tls_key_path'] = 'key.pem'";
    world.write("posse.rb", format!("{settings}\nsidekiq['listen_port'] = {port}"));
    let daemon = world.run(&["default", "--config", "posse.rb"]);
    daemon.await_line(&format!("serving metrics on 127.0.0.1:{port}"));

    let _silent = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    let page = world.ruby(&format!(
        "require 'net/http'
         Net::HTTP.start('localhost', {port}, nil, use_ssl: true, ca_file: 'cert.pem', ipaddr: '127.0.0.1') do |http|
           http.get('/metrics').body
         end"
    ));
    assert_mentions(page.as_str().unwrap(), &["\nposse_ready 1\n"]);
}

#[test]
fn a_key_of_the_wrong_type_is_counted_in_the_metrics() {
    let (world, port) = (World::new(), free_port());
    let _daemon = world.run(&["default", "--metrics-address", &port.to_string()]);
    assert_mentions(&scrape(port), &["\nposse_mistyped_keys 0"]);
    world.redis.tell(&["SET", "dead", "x"]);
    assert_eq!(total(&scrape(port), "posse_mistyped_keys", &[]), 1.0);
}
