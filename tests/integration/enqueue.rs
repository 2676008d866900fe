//! `posse enqueue`, the Rust client and the size limiter.

use crate::support::*;

#[test]
fn enqueued_jobs_are_routed_carry_context_and_run_under_real_sidekiq() {
    let world = World::new();
    world.write("all_queues.yml", "- {worker_name: Act, name: acting, feature_category: drama}");
    let jid = world.posse(&["enqueue", "Act", r#"[9007199254740993, "digest é"]"#, "--meta", "user=ann=x"]).ok();
    let job = &world.redis.jobs("queue:acting")[0];
    assert_eq!(
        with(
            job.clone(),
            json!({ "jid": jid.trim(), "meta.user": "ann=x", "meta.feature_category": "drama", "retry": true })
        ),
        *job
    );
    assert_eq!(job["correlation_id"].as_str().unwrap().len(), 32);

    world.posse(&["enqueue", "Act", "--queue", "other", "--at", "2100-01-01T00:00:00+01:00"]).ok();
    world.posse(&["enqueue", "Act", "--in", "1h"]).ok();
    let scheduled = world.ruby("Sidekiq::ScheduledSet.new.map { |job| [job.queue, job.at.to_i] }.sort");
    assert_eq!(scheduled[1], json!(["other", 4_102_441_200_u64]));
    assert!((3400.0..=3600.0).contains(&(scheduled[0][1].as_f64().unwrap() - now())));

    let _sidekiq = world.sidekiq(&["-q", "acting"]);
    assert_eq!(world.await_ledger("digest", 1)[0]["bytes"], 2);
}

#[test]
fn each_line_of_bulk_input_has_its_own_context_and_one_bad_line_stops_all() {
    let world = World::new();
    let enqueue = |input: &str| {
        Finished::of(world.command(POSSE).args(["enqueue", "Act", "-", "--meta", "user=all"]), input.as_bytes())
    };
    let good = "\u{FEFF}[1]\r\n\n{\"args\":[2],\"meta\":{\"user\":\"ann\"},\"correlation_id\":\"c\",\"retry\":3}\n{\"class\":\"B\",\"meta.project\":\"p\"}\n";
    for (bad, words) in [
        ("[1,", "not JSON"),
        ("{\"args\":1}", "JSON array"),
        ("{\"agrs\":[]}", "did you mean \"args\"?"),
        ("{“args”:[]}", "curly"),
        (&"[".repeat(100_000), "JSON"),
    ] {
        enqueue(&format!("{good}{bad}")).refused(&["nothing was enqueued", "line 5", words]);
    }
    let jids = enqueue(good).ok();
    assert_eq!(jids.lines().collect::<Vec<_>>(), world.redis.jids("queue:default"));
    let jobs = world.redis.jobs("queue:default");
    let seen: Vec<_> = jobs
        .iter()
        .map(|job| json!([job["class"], job["args"], job["meta.user"], job["meta.project"], job["retry"]]))
        .collect();
    assert_eq!(
        json!(seen),
        json!([["Act", [1], "all", null, true], ["Act", [2], "ann", null, 3], ["B", [], "all", "p", true]])
    );
    assert!(jobs[1]["correlation_id"] == "c" && jobs[0]["correlation_id"] != jobs[2]["correlation_id"]);
    assert_eq!(enqueue(&"[0]\n".repeat(5000)).ok().lines().count(), 5000);
    assert_eq!(world.redis.size("queue:default"), 5003);
}

#[test]
fn the_size_limiter_compresses_tracks_and_refuses() {
    let world = World::new();
    world.write(
        "posse.rb",
        "posse['workers'] = { 'Big' => { 'big_payload' => true } }\nposse['size_limiter_limit_bytes'] = 1",
    );
    let mut random = fastrand::Rng::with_seed(1);
    let [small, medium, large] = [995, 996, 9000]
        .map(|size| json!([std::iter::repeat_with(|| random.alphanumeric()).take(size).collect::<String>()]));
    for (mode, class, args, expected) in [
        ("compress", "Act", &small, Some((false, "validated"))),
        ("compress", "Act", &medium, Some((true, "validated"))),
        ("compress", "Act", &large, None),
        ("compress", "Big", &large, Some((true, "validated"))),
        ("compress", "Database::BatchedBackgroundMigrationWorker", &large, Some((false, ""))),
        ("track", "Act", &small, Some((false, "validated"))),
        ("track", "Act", &medium, Some((false, "validated"))),
        ("track", "Act", &large, Some((false, "tracked"))),
        ("track", "Big", &large, Some((false, "validated"))),
    ] {
        let mut command = world.command(POSSE);
        command
            .args(["enqueue", class, &args.to_string(), "--config", "posse.rb"])
            .env("GITLAB_SIDEKIQ_SIZE_LIMITER_MODE", mode);
        command
            .env("GITLAB_SIDEKIQ_SIZE_LIMITER_COMPRESSION_THRESHOLD_BYTES", "1000")
            .env("GITLAB_SIDEKIQ_SIZE_LIMITER_LIMIT_BYTES", "5000");
        let finished = Finished::of(&mut command, b"");
        let Some((is_compressed, mark)) = expected else {
            finished.refused(&["Act job exceeds payload size limit", "9004 bytes", "compressed", "5000"]);
            assert_eq!(world.redis.size("queue:default"), 0);
            continue;
        };
        assert_eq!(finished.err.contains("exceeds payload size limit"), mark == "tracked");
        let decoded = world.ruby(
            r#"require "base64"
               job = JSON.parse(Sidekiq.redis { |redis| redis.rpop("queue:default") })
               json = job["compressed"] && Zlib::Inflate.inflate(Base64.strict_decode64(job["args"].first))
               [json ? JSON.parse(json) : job["args"], !!json && json.bytesize == job["original_job_size_bytes"], job["size_limiter"].to_s]"#,
        );
        assert_eq!(decoded, json!([args, is_compressed, mark]), "{mode} {class}");
    }
}

#[tokio::test]
async fn the_rust_client_enqueues_and_reconnects() {
    let world = World::new();
    world.write("queues.yml", "- {worker_name: Act, name: acting}");
    let client =
        posse::Client::builder().redis_url(world.redis.url()).catalog(world.path("queues.yml")).build().unwrap();
    let job = || posse::NewJob::new("Act", (1, "x".repeat(100_000))).unwrap().meta("user", "ann");
    client.enqueue(job()).await.unwrap();
    world.redis.kill();
    assert!(matches!(client.enqueue(job()).await, Err(posse::EnqueueError::Redis(_))));
    world.redis.revive();
    let enqueued = client.enqueue_all([job(), job().queue("other")]).await.unwrap();
    assert_eq!(world.redis.jids("queue:other"), [enqueued[1].jid.clone()]);
    let line = world.run(&["acting"]).await_line("done");
    assert_eq!(json!([line["jid"], line["meta.user"], line["compressed"]]), json!([enqueued[0].jid, "ann", true]));
    assert!(posse::NewJob::new("Act", "not a list").is_err());
}
