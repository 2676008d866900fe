//! Files, flags and input as people write them.

use crate::support::*;

#[test]
fn a_schedules_arguments_are_what_ruby_makes_of_them() {
    let mut random = fastrand::Rng::with_seed(14);
    let parts = ["0", "1", "7", "9", "59", "_", ",", ".", ":", "-", "+", "e", "e+", "0x", "0b", "f", "no", "On", "~"];
    let drawn =
        (0..3000).map(|_| String::from_iter((0..random.usize(1..5)).map(|_| parts[random.usize(..parts.len())])));
    let chosen =
        ["NULL", "yes", "y", "1_000", "010", "1e3", "12:30", ":low", ":'a b'", "'no'", "!!str 1", "2030-01-31", "a [b"];
    let texts = Vec::from_iter(chosen.map(String::from).into_iter().chain(drawn));
    let world = World::new();
    world.write("texts.json", json!(texts).to_string());
    // Some are errors to Ruby. Posse leaves `::1` an address, and a time with a fraction text.
    let known = world.ruby(
        r#"require "yaml"
           JSON.parse(File.read("texts.json")).grep_v(/\A::|\d_*:\d+\./).filter_map do |text|
             value = JSON.parse(YAML.unsafe_load("- #{text}").to_json)[0]
             [text, value] unless value.is_a?(Enumerable)
           rescue StandardError
           end"#,
    );
    let known = known.as_array().unwrap();
    let items = String::from_iter(known.iter().map(|pair| format!("  - {}\n", pair[0].as_str().unwrap())));
    world.write("schedule.yml", format!("usual: &usual {{ class: Noop, cron: '* * * * * *', status: disabled }}\ntick:\n  <<: *usual\n  status: enabled\n  queue: no\n  retry: no\n  args:\n{items}"));
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
    let _daemon = world.run(&["default", "--config", "posse.rb"]);
    let tick = wait_for("a tick", || world.redis.jobs("queue:no").pop());
    let wrong =
        Vec::from_iter(known.iter().zip(tick["args"].as_array().unwrap()).filter(|(pair, ours)| pair[1] != **ours));
    assert_eq!(tick["args"].as_array().unwrap().len(), known.len());
    assert!(known.len() > 2000 && wrong.is_empty() && tick["retry"] == false, "{wrong:?}");
}

#[test]
fn slips_in_a_catalogue_are_warnings_with_their_lines() {
    let world = World::new();
    world.write("all_queues.yml", "- worker_name: Sms\n  urgency: High\n  worker_name: Tidy\n");
    let out = world.posse(&["check"]).ok();
    assert_mentions(&out, &["all_queues.yml: line 2: urgency is High", "all_queues.yml: line 3: worker_name is also"]);
}

fn enqueue(world: &World, arguments: &[&str], input: &str) -> Finished {
    Finished::of(world.command(POSSE).arg("enqueue").args(arguments), input.as_bytes())
}

#[test]
fn slips_in_a_job_are_warned_of_once_and_it_is_enqueued() {
    let world = World::new();
    world.write("all_queues.yml", "- worker_name: ImportWorker");
    assert_eq!(
        enqueue(&world, &["ImportWorker", "-"], r#"{"retry": 3, "tags": [], "meta.user": "a", "in": "30d"}"#).err,
        ""
    );
    for (line, words) in [
        (r#"{"arguments": [1]}"#, "did you mean args?"),
        (r#"{"colour": 1}"#, "the key colour"),
        (r#"{"retry": "false"}"#, "counts as true"),
        (r#"{"at": 20300131}"#, "the time is 1970-08-23"),
        (r#"{"in": 1900000000}"#, "will not run until"),
        (r#"{"class": "ImprtWorker"}"#, "did you mean ImportWorker?"),
    ] {
        let finished = enqueue(&world, &["ImportWorker", "-"], &format!("{line}\n{line}"));
        assert!(finished.err.lines().count() == 1 && finished.err.contains(words), "{finished:?}");
        assert_eq!(finished.ok().lines().count(), 2);
    }
    assert_mentions(
        &enqueue(&world, &["Nope", "-r", &source("tests/apps/act.rb")], "").err,
        &["Nope is not in the app"],
    );
}

#[test]
fn a_json_array_or_what_jq_prints_is_enqueued() {
    for (class, input, expected) in [
        ("-", r#"[{"class": "A", "args": [1]}, {"class": "A", "args": [2]}]"#, json!([[1], [2]])),
        ("A", "[\r\n  [1],\r\n  {\"args\": [2]}\r\n]\r\n", json!([[1], [2]])),
        ("A", "{\n  \"args\": [1]\n}\n{\n  \"args\": [2]\n}", json!([[1], [2]])),
        ("A", "[\n  1,\n  2\n]", json!([[1, 2]])),
        ("A", "[[1], [2]]", json!([[[1], [2]]])),
    ] {
        let world = World::new();
        enqueue(&world, &[class, "-"], input).ok();
        assert_eq!(Value::from_iter(world.redis.jobs("queue:default").iter().map(|job| job["args"].clone())), expected);
    }
    let world = World::new();
    enqueue(&world, &[], r#"[{"class": "A"}, {"args": []}]"#).refused(&["nothing was enqueued", "job 2"]);
    enqueue(&world, &[], "[\n{\"class\": \"A\"},\n]").refused(&["not JSON", "line 3"]);
}

#[test]
fn sidekiqs_long_flags_work_and_a_mistyped_value_or_place_is_named() {
    let world = World::new();
    world.write("all_queues.yml", "- worker_name: Noop\n  urgency: high");
    world.write("own.yml", ":concurrency: 3");
    let dry = |words: &[&str]| world.posse(&[&["run", "--dryrun"], words].concat());
    assert_mentions(&dry(&["--queue", "critical,2", "--config", "own.yml"]).ok(), &["-qcritical,2", "-Cown.yml"]);
    assert_mentions(&dry(&["--queue", "urgency=high"]).ok(), &["-qnoop"]);
    assert_mentions(&dry(&["--version"]).ok(), &[env!("CARGO_PKG_VERSION")]);
    dry(&["--queue-selector", "urgency=hihg"]).refused(&["urgency=hihg"]);

    world.push(act("job", &[]));
    assert_mentions(&world.posse(&["jobs", "list", "retries"]).err, &["retry, schedule and dead"]);
    assert_mentions(&world.posse(&["jobs", "delete", "defualt", "--yes"]).err, &["did you mean default?"]);
}

#[test]
fn a_small_settings_file_is_read_in_a_small_address_space_and_a_deep_one_is_refused() {
    let world = World::new();
    world.write("posse.rb", "posse['lease'] = 9");
    let limited = ["-c", "ulimit -v 200000 && exec \"$0\" run --dryrun --config posse.rb", POSSE];
    Finished::of(world.command("sh").args(limited), b"").ok();
    for depth in [300, 3000, 30_000] {
        for opening in ["[", "(", "!", "-", "{a:", "a "] {
            world.write("posse.rb", format!("x = {}", opening.repeat(depth)));
            world.posse(&["check", "--config", "posse.rb"]).refused(&["posse.rb:1"]);
        }
    }
}
