//! `posse status` and `posse jobs`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::*;

#[test]
fn status_shows_queues_both_kinds_of_process_and_running_jobs() {
    let world = World::new();
    let stray = |n: usize| json!({ "queue": "stray", "class": if n < 750 { "Many" } else { "Few\u{1b}[2J" }, "enqueued_at": now() - 90.0 });
    world.redis.push_all((0..1000).map(|number| with(act("j", &[]), stray(number))));
    world.redis.push_all([act("ours", &["await go"]), with(act("theirs", &["await go"]), json!({ "queue": "old" }))]);
    world.redis.tell(&["ZADD", "retry", "1e11", "{}"]);
    let (daemon, _sidekiq) = (world.run(&["default"]), world.sidekiq(&["-q", "old"]));

    let status =
        wait_for("both jobs to show", || Some(posse_json(&world, "status")).filter(|s| s["running"][1].is_object()));
    let column = |table: &str, key: &str| {
        let mut cells: Vec<_> = status[table].as_array().unwrap().iter().map(|row| row[key].to_string()).collect();
        cells.sort();
        cells.join(" ").replace('"', "")
    };
    assert_eq!([column("running", "jid"), column("processes", "kind")], ["ours theirs", "posse sidekiq"]);
    let queue = &status["queues"][2];
    let expected = json!({ "name": "stray", "size": 1000, "listeners": 0 });
    assert_eq!(
        (&with(queue.clone(), expected), &queue["classes"][0]),
        (queue, &json!({ "class": "Many", "share": 0.75 }))
    );
    assert!(queue["latency_s"].as_f64() >= Some(90.0));

    let text = world.posse(&["status"]).ok();
    assert_mentions(
        &text,
        &["Many 75%", "1/20", "2 running, 0 scheduled, 1 to retry, 0 dead", "warning: the queue stray"],
    );
    assert!(!text.contains('\u{1b}') && text.matches("warning").count() == 1, "{text}");
    assert_eq!(daemon.await_line("the queue stray holds 1000 jobs and has no live listener")["severity"], "WARN");
}

#[test]
fn output_ends_quietly_when_its_reader_leaves() {
    let world = World::new();
    world.redis.push_all((0..20_000).map(|number| act(&number.to_string(), &[])));
    for command in ["status --watch --json", "jobs list default --limit 0", "jobs list --json"] {
        let mut posse = world.command(POSSE);
        let mut posse = posse.args(command.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        assert!(BufReader::new(posse.stdout.take().unwrap()).lines().next().is_some());
        let output = posse.wait_with_output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), said.lines().count()), (Some(0), 1), "{command}: {said}");
        assert_mentions(&said, &["no daemon is alive"]);
    }
}

#[test]
fn jobs_are_found_by_filters_and_their_arguments_are_hidden_unless_asked_for() {
    let world = World::new();
    world.write("all_queues.yml", "- {name: default, worker_name: UrgentWorker, urgency: high}");
    let failing =
        |jid, class, error| with(act(jid, &[error]), json!({ "class": class, "retry": 0, "backtrace": true }));
    world.redis.push_all([failing("a", "Act", "raise disk"), failing("b", "UrgentWorker", "raise network")]);
    let mut daemon = world.run(&["default", "-c", "1"]);
    world.redis.await_size("dead", 2);
    daemon.stop();
    world.redis.tell(&["ZADD", "dead", "1", "hunter2, cut off"]);
    let big = format!(r#"{{"class":"Act","jid":"big","args":[9007199254740993,"hunter2{}"]}}"#, "x".repeat(200_000));
    Finished::of(world.command(POSSE).arg("enqueue"), big.as_bytes()).ok();
    assert_eq!(world.redis.jobs("queue:default")[0]["compressed"], true);

    for (what, jids) in [
        ("", "? a b big"),
        ("dead --class Act", "a"),
        ("dead --error network", "b"),
        ("dead --error RuntimeError --limit 1", "a"),
        ("--where urgency=high", "b"),
        ("queue:default --jid big --jid a", "big"),
        ("retry", ""),
    ] {
        assert_eq!(listed(&world, what), jids, "{what}");
    }
    for command in [&["jobs", "list"][..], &["jobs", "list", "--json"], &["jobs", "show", "dead", "default"]] {
        let text = world.posse(command).ok();
        assert!(
            text.contains("9007199254740993") && text.contains("[FILTERED]") && !text.contains("hunter2"),
            "{text}"
        );
    }
    assert_mentions(&world.posse(&["jobs", "show", "big", "--arguments"]).ok(), &[r#"[9007199254740993,"hunter2xx"#]);
    assert_mentions(&world.posse(&["jobs", "show", "a"]).ok(), &["disk", "do_raise"]);
    world.posse(&["jobs", "show", "missing"]).refused(&["no stored job matches"]);
    world.posse(&["jobs", "list", "--where", "urgncy=high"]).refused(&["urgency"]);
}

#[test]
fn bulk_changes_ask_first_and_leave_other_jobs_as_they_were() {
    let (world, count) = (World::new(), scale(4000, 1_000_000));
    let job = |n: usize| with(act(&n.to_string(), &[]), json!({ "class": (["A", "B"][n % 2]), "retry_count": 24 }));
    world.redis.push_all((0..count).map(job));
    let answer = |command: &str, input: &[u8]| Finished::of(world.command(POSSE).args(command.split(' ')), input);
    let half = count / 2;

    assert_mentions(
        &answer("jobs delete default --class A --dry-run", b"").ok(),
        &[&format!("Would delete {half} jobs")],
    );
    for input in [&b""[..], b"n\n"] {
        answer("jobs delete default --class A", input).refused(&["Really delete", "nothing was changed"]);
    }
    answer("jobs delete --yes", b"").refused(&["name a place"]);
    answer("jobs retry default --yes", b"").refused(&["waiting to run already"]);
    assert_eq!(world.redis.size("queue:default"), count);

    assert_mentions(&answer("jobs delete default --class A", b"y\n").ok(), &[&format!("Deleted {half} jobs")]);
    assert!(world.redis.payloads("queue:default").into_iter().eq((1..count).step_by(2).map(|n| job(n).to_string())));

    world.redis.tell(&["DEL", "queue:default"]);
    world.redis.pipe(0..count, |pipeline, n| _ = pipeline.zadd("dead", job(n).to_string(), n));
    world.redis.tell(&["ZADD", "dead", "1", "cut off"]);
    assert_eq!(posse_json(&world, "jobs retry dead --class B --yes")["changed"], half);
    assert_eq!([world.redis.size("dead"), world.redis.size("queue:default")], [half + 1, half]);
    assert!(world.redis.jobs("queue:default").iter().all(|job| job["class"] == "B" && job["retry_count"] == 23));
    assert_eq!(posse_json(&world, "jobs retry --jid 0 --yes")["changed"], 1);
    assert_eq!(posse_json(&world, "jobs delete dead --yes")["changed"], half);
    assert_eq!(world.redis.keys("*"), ["queue:default", "queues"]);
}

#[test]
fn commands_at_once_take_turns_and_miss_nothing() {
    let world = World::new();
    let job = |class, n: usize| job_of(class, n, &[]);
    let ends = |class| [job(class, 0)].into_iter().cycle().take(50);
    world.redis.push_all(ends("Early").chain((0..60_000).map(|n| job("Act", n))).chain(ends("Late")));
    std::thread::scope(|scope| {
        let mut late = world.command(POSSE);
        let late =
            scope.spawn(move || Finished::of(late.args(["jobs", "delete", "default", "--class", "Late", "-y"]), b""));
        until("the first command to have the early jobs aside", || world.redis.size("posse:1:aside:default") > 50);
        assert_mentions(
            &world.posse(&["jobs", "delete", "default", "--class", "Early", "-y"]).ok(),
            &["Deleted 50 jobs"],
        );
        assert_mentions(&late.join().unwrap().ok(), &["Deleted 50 jobs"]);
    });
    assert!(world.redis.jids("queue:default").into_iter().eq((0..60_000).map(|n| n.to_string())));
}
