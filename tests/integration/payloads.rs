//! Payloads that are odd, damaged or huge.

use crate::support::*;

fn push_raw(world: &World, payloads: &[&[u8]]) {
    world.redis.pipe(payloads, |pipeline, payload| _ = pipeline.lpush("queue:default", *payload));
}

#[test]
fn unreadable_payloads_go_to_dead_unchanged() {
    let world = World::new();
    world.expect_errors(&["goes to dead unchanged", "larger than --max-job-size"]);
    let deep = format!(r#"{{"class":"Act","args":{}{}}}"#, "[".repeat(500_000), "]".repeat(500_000));
    let huge = act("huge", &[&"x".repeat(2 << 20)]).to_string();
    let mut bad: Vec<&[u8]> =
        vec![br#"{"class":"A","args":[NaN]}"#, br#"{"class":"A","ar"#, b"[]", b"null", b"", b"{\"a\":\"\xFF\"}"];
    bad.extend([deep.as_bytes(), huge.as_bytes()]);
    push_raw(&world, &bad);
    world.push(act("good", &[]));
    let _daemon = world.run(&["default", "--max-job-size", "1"]);
    world.await_ledger("finish", 1);
    world.redis.await_size("dead", bad.len());
    let mut dead: Vec<Vec<u8>> = world.redis.ask(&["ZRANGE", "dead", "0", "-1"]);
    dead.sort();
    bad.sort();
    assert!(dead == bad);
    assert_eq!(world.jids("start"), ["good"]);
}

#[test]
fn bytes_survive_schedule_retry_recovery_and_dead() {
    const KEPT: &str = r#""args":[9007199254740993,1.0,[],{},"await go","raise"],"odd":{"b":1.50,"a":[ 1e2 ]}"#;
    let world = World::new();
    world.expect_errors(&[KILLED]);
    let is_intact = |key| assert_mentions(&wait_for(key, || world.redis.payloads(key).pop()), &[KEPT]);
    world.redis.tell(&["ZADD", "schedule", "1", &format!(r#"{{"class":"Act","retry":1,{KEPT}}}"#)]);
    let mut mover = world.run(&["other"]);
    is_intact("queue:default");
    mover.stop();

    let mut daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    daemon.signal(Signal::TSTP);
    daemon.await_line("is quiet");
    signal(daemon.pool(), Signal::KILL);
    is_intact("queue:default");
    daemon.stop();

    world.write("go", "");
    let _daemon = world.run(&["default"]);
    is_intact("retry");
    world.redis.hurry_retries();
    is_intact("dead");
}

#[test]
fn every_form_of_timestamp_gives_the_same_latency() {
    let world = World::new();
    let then = now() as u64 - 1000;
    for form in [format!("{then}.0"), format!("{then}"), format!("{then}000"), format!("{:e}", then as f64)] {
        push_raw(&world, &[format!(r#"{{"class":"Act","args":[],"enqueued_at":{form}}}"#).as_bytes()]);
    }
    push_raw(
        &world,
        &[br#"{"class":"Act","args":[]}"#, br#"{"class":"Act","enqueued_at":"soon","created_at":-1e400}"#],
    );
    let daemon = world.run(&["default", "-c", "1"]);
    daemon.await_nth(6, "done");
    let latencies: Vec<_> = daemon.saying("done").iter().map(|line| line["scheduling_latency_s"].as_f64()).collect();
    assert!(
        latencies[..4].iter().all(|latency| (1000.0..now() - then as f64).contains(&latency.unwrap())),
        "{latencies:?}"
    );
    assert_eq!(latencies[4..], [None, None]);
}

#[test]
fn the_retry_option_decides_where_a_failed_job_goes() {
    let world = World::new();
    for option in [json!(true), json!(false), json!(0), json!(2), json!(null)] {
        world.push(with(act(&option.to_string(), &["raise"]), json!({ "retry": option })));
    }
    world.push(json!({ "class": "Act", "jid": "absent", "queue": "default", "args": ["raise"] }));
    world.push(json!({ "class": "Missing", "jid": "unknown and absent", "queue": "default", "args": [] }));
    push_raw(&world, &[br#"{"class":"Act","args":[]}"#]);
    let mut daemon = world.run(&["default"]);
    daemon.await_nth(7, "fail");
    daemon.await_line("done");
    daemon.stop();
    let mut retried = world.redis.jids("retry");
    retried.sort();
    assert_eq!(retried, ["2", "absent", "null", "true"]);
    assert_eq!((world.redis.jids("dead"), world.redis.size("queue:default")), (vec!["0".into()], 0));
}

#[test]
fn any_error_gives_a_valid_retry() {
    let world = World::new();
    world.redis.push_all(["binary", "long", "speechless"].map(|kind| act(kind, &[&format!("raise_{kind}")])));
    world.push(job_of("Missing", "unknown", &[]));
    let _daemon = world.run(&["default"]);
    world.redis.await_size("retry", 4);
    let errors = world
        .ruby("Sidekiq::RetrySet.new.to_h { |job| [job.jid, job.item.values_at('error_class', 'error_message')] }");
    assert_eq!(errors["binary"], json!(["RuntimeError", "\u{FFFD}\0ok"]));
    assert_eq!(errors["long"][1], "é".repeat(10_000));
    assert_eq!(errors["speechless"], json!(["Speechless", "(reading this error's message raised RuntimeError)"]));
    assert_eq!(errors["unknown"][0], "NameError");
}

const PUSH_COMPRESSED: &str = r#"def push(jid, args, deflated = Zlib::Deflate.deflate(JSON.generate(args), 5))
    Sidekiq::Client.push("class" => "Act", "jid" => jid, "args" => [[deflated].pack("m0")], "compressed" => true,
                         "original_job_size_bytes" => JSON.generate(args).bytesize)
  end"#;

#[test]
fn a_24_mb_argument_that_ruby_compressed_arrives_intact() {
    let world = World::new();
    let script = r#"text = Random.new(1).bytes(12_000_000).unpack1("H*"); push("big", ["digest #{text}"]); Digest::SHA256.hexdigest(text)"#;
    let sha256 = world.ruby(&format!("{PUSH_COMPRESSED}\n{script}"));
    let daemon = world.run(&["default"]);
    let line = daemon.await_line("done");
    assert_eq!(
        (&line["args"], &line["compressed"], &line["original_job_size_bytes"]),
        (&json!(["[COMPRESSED]"]), &json!(true), &json!(24_000_011))
    );
    let seen = &world.ledger("digest")[0];
    assert_eq!((&seen["bytes"], &seen["sha256"]), (&json!(24_000_000), &sha256));
}

#[test]
fn a_bomb_fails_alone_and_failed_jobs_stay_compressed() {
    let world = World::new();
    let script = r#"push("bomb", [], Zlib::Deflate.deflate("[" + " " * 100_000_000 + "]"))
                    push("damaged", [], "not zlib"); push("raises", ["raise"]); push("gzip", [], Zlib.gzip("[]"))"#;
    world.ruby(&format!("{PUSH_COMPRESSED}\n{script}"));
    let pushed = world.redis.jobs("queue:default");
    let daemon = world.run(&["default", "--max-job-size", "4"]);
    world.redis.await_size("retry", 3);
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "gzip");
    assert_mentions(
        daemon.await_line("bomb: fail")["exception.message"].as_str().unwrap(),
        &["4194304", "--max-job-size"],
    );
    for job in world.redis.jobs("retry") {
        let before = pushed.iter().find(|before| before["jid"] == job["jid"]).unwrap();
        assert_eq!((&job["args"], &job["compressed"]), (&before["args"], &json!(true)));
        assert_eq!(
            job["error_class"],
            if job["jid"] == "raises" { "RuntimeError" } else { "Posse::PayloadDecompressionError" }
        );
    }
}
