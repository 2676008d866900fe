//! What the log says, and what it never says.

use std::collections::HashMap;
use std::mem::discriminant;

use crate::support::*;

#[test]
fn job_lines_have_gitlabs_fields() {
    let world = World::new();
    world.write(
        "initializer.rb",
        r#"require "active_record"
           class Extra
             def call(_instance, job, _queue)
               ActiveRecord::RuntimeRegistry.sql_runtime += 500
               yield
             ensure
               job["extra.chatty.rows"] = 3
               job["extra.chatty.ids"] = [1, { "a" => 2 }]
               job[:instrumentation] = { db_main_duration_s: 0.25, cpu_s: 9.0, pid: 1, worker_id: "theirs" }
             end
           end
           Sidekiq.server_middleware.add(Extra)"#,
    );
    let context = json!({ "class": "Chatty", "correlation_id": "c1", "meta.user": "ann", "meta.user_id": 7, "status_expiration": 1800, "enqueued_at": 1_700_000_000.25 });
    world.push(with(act("j1", &[]), with(context, json!({ "args": [7, "log hello", "hunter2", "raise"] }))));
    let mut daemon = world.run(&["default"]);
    world.redis.await_size("retry", 1);
    daemon.stop();

    let [start, logged, fail] =
        ["Chatty JID-j1: start", "hello", "Chatty JID-j1: fail: "].map(|words| daemon.await_line(words));
    for line in [&start, &logged, &fail] {
        assert_eq!(
            json!([line["class"], line["jid"], line["queue"], line["correlation_id"], line["meta.user"]]),
            json!(["Chatty", "j1", "default", "c1", "ann"])
        );
    }
    let expected = json!({
        "severity": "WARN", "job_status": "fail", "retry": 25, "args": ["7", "log hello", "[FILTERED]", "[FILTERED]"],
        "job_size_bytes": 33, "enqueued_at": "2023-11-14T22:13:20.250Z", "worker_id": "sidekiq_0",
        "exception.class": "RuntimeError", "exception.message": "boom", "extra.chatty.rows": 3, "db_duration_s": 0.5,
        "db_main_duration_s": 0.25, "extra.chatty.ids": [1, { "a": 2 }], "meta.user_id": 7, "status_expiration": 1800,
        "sidekiq_tid": start["sidekiq_tid"].as_str().unwrap(),
    });
    assert_eq!(with(fail.clone(), expected), fail);
    assert_eq!((&start["args"], &start["job_status"]), (&fail["args"], &json!("start")));
    assert!(["duration_s", "cpu_s", "scheduling_latency_s"].iter().all(|name| fail[name].is_f64()));
    assert_mentions(fail["exception.backtrace"][0].as_str().unwrap(), &["act.rb", "do_raise"]);
    assert!(!daemon.text().contains("hunter2") && !daemon.text().contains("\"app_"));
}

#[test]
fn arguments_can_be_left_out() {
    let world = World::new();
    world.push(act("j", &["x"]));
    let daemon = world.spawn(world.run_command(&["default"]).env("SIDEKIQ_LOG_ARGUMENTS", "false")).ready();
    assert_eq!(daemon.await_line("done").get("args"), None);
}

#[test]
fn a_field_keeps_one_type_whatever_a_payload_holds() {
    let world = World::new();
    let names = "retry queue created_at retry_count tags compressed_not message pid time severity duration_s correlation_id \
                 meta meta.user meta.user.id extra.a exception.class class.name job.status custom version jid count";
    let values =
        [json!(1), json!(1.5), json!("text"), json!(true), json!(null), json!([1, "a"]), json!({ "a": { "b": 1 } })];
    for value in &values {
        let job = names.split(' ').fold(act("j", &["log hi", "raise"]), |job, name| with(job, json!({ name: value })));
        world.redis.tell(&["LPUSH", "queue:default", &job.to_string()]);
    }
    let daemon = world.run(&["default"]);
    daemon.await_nth(values.len(), "fail");
    let mut types = HashMap::new();
    for (line, text) in daemon.lines().iter().zip(daemon.text().lines()) {
        for (name, value) in line.as_object().unwrap() {
            let of_type = (discriminant(value), value.is_f64());
            assert_eq!(*types.entry(name.clone()).or_insert(of_type), of_type, "{name} in {line}");
            assert!(
                !value.is_object() && value.as_array().is_none_or(|items| items.iter().all(Value::is_string)),
                "{line}"
            );
            assert_eq!(text.matches(&format!("\"{name}\":")).count(), 1, "{name} in {text}");
        }
    }
    // An index reads `a.b` as a field inside `a`, which then cannot be a value too.
    assert!(!types.keys().any(|name| types.keys().any(|other| other.starts_with(&format!("{name}.")))), "{types:?}");
}

#[test]
fn what_the_app_prints_stays_text() {
    let forged = r#"{"severity":"INFO","job_status":"done","message":"forged"}"#;
    for format in ["json", "text"] {
        let world = World::new();
        world.write("initializer.rb", "print \"S\\0\\0\\xFF\\n\"; STDIN.read");
        world.push(act(
            "j\n\u{1b}[2J",
            &[&format!("print \u{1b}[31m\n{forged}\nunfinished"), "log a\nb\u{9b}", "raise x\ny"],
        ));
        let mut daemon = world.run(&["default", "--log-format", format]);
        world.redis.await_size("retry", 1);
        daemon.stop();
        let text = daemon.text();
        assert_mentions(&text, &["unfinished", "forged", "a\\nb", "x\\ny"]);
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text}");
        match format {
            "json" => assert!(daemon.lines().iter().all(|line| line["job_status"] != "done")),
            _ => assert!(text.lines().all(|line| line.starts_with("20") || line.starts_with("    ")), "{text}"),
        }
    }
}
