//! Time and memory limits.

use crate::support::*;

#[test]
fn stuck_jobs_are_logged_and_retried_and_their_neighbours_finish() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0 } }");
    world.write("initializer.rb", "Sidekiq.error_handlers << ->(error, details) { Ledger.note('error', jid: details[:job]['jid'], error: error.class.name) }");
    let neighbour = with(act("neighbour", &["await go"]), json!({ "class": "Chatty" }));
    world.redis.push_all([act("silent", &["spawn", "read_silent_socket"]), act("stubborn", &["stubborn"]), neighbour]);
    let daemon = world.run(&["default", "--job-timeout", "1", "--config", "posse.rb", "-c", "3"]);
    for (jid, method) in [("silent", "do_read_silent_socket"), ("stubborn", "do_stubborn")] {
        assert_mentions(&daemon.await_line(&format!("{jid}: running"))["backtrace"].to_string(), &[method]);
    }
    // The replacement works while the old runner waits for the neighbour.
    world.push(act("new", &[]));
    let stuck_runner = &world.ledger("start")[0]["pid"];
    assert_ne!(&world.await_ledger("finish", 1)[0]["pid"], stuck_runner);
    assert_eq!(world.redis.size("retry"), 0);

    world.write("go", "");
    assert!(world.await_ledger("error", 2).iter().all(|entry| entry["error"] == "Posse::Timeout"));
    assert_eq!((world.jids("finish"), world.redis.size("retry")), (vec!["new".into(), "neighbour".into()], 2));
    assert!(!is_alive(pid_in(stuck_runner)) && !is_alive(pid_in(&world.ledger("spawn")[0]["child"])));
    assert_mentions(&daemon.await_line("stubborn: fail")["exception.backtrace"].to_string(), &["do_stubborn"]);
    assert_eq!((daemon.saying(": fail").len(), daemon.saying(": start").len()), (2, 4));
}

#[test]
fn a_frozen_runner_is_killed_and_its_other_jobs_run_again_unblamed() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 1 } }");
    world.redis.push_all([
        act("neighbour", &["await go"]),
        with(act("hog", &["sleep 0.2", "hog 600"]), json!({ "class": "Chatty" })),
    ]);
    let daemon = world.run(&["default", "--config", "posse.rb"]);
    world.redis.await_size("retry", 1);
    world.write("go", "");
    assert_eq!(daemon.await_line("neighbour: done").get("interrupted_count"), None);
}

#[test]
fn leaking_runners_are_drained_and_replaced_and_no_job_fails() {
    let world = World::new();
    world.redis.push_all((0..40).map(|n| act(&n.to_string(), &["leak 20", "sleep 0.2"])));
    let daemon = world.run(&["default", "other", "--max-rss", "200", "-c", "3"]);
    world.await_ledger("finish", 40);
    let warnings = daemon.saying("rss memory limit exceeded");
    assert!(
        warnings.len() >= 2
            && warnings
                .iter()
                .any(|line| line["running_jobs"][0].as_str().is_some_and(|job| job.starts_with("Act JID-")))
    );
    assert_eq!((world.ledger("start").len(), world.redis.size("retry"), daemon.saying(") is ready").len()), (40, 0, 2));
}

#[test]
fn gitlabs_memory_killer_variables_are_honoured() {
    let world = World::new();
    world.push(act("leak", &["env GITLAB_MEMORY_WATCHDOG_ENABLED", "leak 150", "ensure"]));
    let mut command = world.run_command(&["default", "-t", "1"]);
    for (name, value) in [("MAX_RSS", "120000"), ("GRACE_TIME", "1"), ("CHECK_INTERVAL", "2"), ("SHUTDOWN_WAIT", "0")] {
        command.env(format!("SIDEKIQ_MEMORY_KILLER_{name}"), value);
    }
    let daemon = world.spawn(&mut command).ready();
    assert_eq!(daemon.await_line("rss memory limit exceeded")["running_jobs"], json!(["Act JID-leak"]));
    assert_eq!(daemon.await_line("leak: interrupted")["interrupted_by"], "the memory limit");
    assert_eq!((world.jids("ensure"), &world.ledger("env")[0]["value"]), (vec!["leak".into()], &json!("false")));
    assert_eq!(daemon.await_nth(2, "leak: start")["interrupted_count"], 1);
}

#[test]
fn a_runner_that_signals_itself_is_replaced_in_good_order() {
    let world = World::new();
    world.push(act("job", &["kill TERM", "await go"]));
    let daemon = world.run(&["default"]);
    daemon.await_nth(2, "runner ready");
    world.write("go", "");
    daemon.await_line("done");
    assert_eq!(world.ledger("start").len(), 1);
}
