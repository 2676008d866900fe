//! Time and memory limits.

use crate::support::*;

#[test]
fn an_overdue_job_fails_at_its_limit_and_the_other_threads_work_through_a_slow_boot() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0 } }");
        world.write("initializer.rb", "Ledger.note('load'); sleep 0.01 while File.exist?('slow')");
        let daemon = world.run(&["default", "--job-timeout", "1", "--config", "posse.rb", "-c", "2"]);
        world.write("slow", "");
        world.push(job_of("Chatty", "long", &["await go"]));
        for (round, hang) in ["rescue_errors", "read_silent_socket", "ensure"].into_iter().enumerate() {
            world.redis.push_all([act(hang, &["note_thread", hang]), act("next", &[])]);
            assert_mentions(&daemon.await_line(&format!("{hang}: running"))["backtrace"].to_string(), &[hang]);
            assert_eq!(daemon.await_line(&format!("{hang}: fail"))["exception.class"], "Posse::Timeout");
            world.await_ledger("finish", round + 1);
        }
        assert!(world.ledger("thread").iter().all(|thread| thread["used"].is_null()), "a thread was used again");
        assert_eq!((world.await_ledger("load", 2).len(), world.jids("ensure").len()), (2, 1));

        let old = daemon.runner();
        std::fs::remove_file(world.path("slow")).unwrap();
        daemon.await_nth(2, "runner ready");
        world.write("go", "");
        assert_eq!(daemon.await_line("long: done").get("interrupted_count"), None);
        until("the old runner to leave", || !is_alive(old));
    }
}

#[test]
fn a_job_that_will_not_stop_ends_with_its_runner_and_a_long_neighbour_finishes_in_the_end() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0 } }");
    world.write("initializer.rb", "Sidekiq.error_handlers << ->(error, details) { Ledger.note('error', jid: details[:job]['jid'], error: error.class.name) }");
    let daemon = world.run(&["default", "--job-timeout", "1", "--config", "posse.rb", "-t", "1"]);
    world.push(job_of("Chatty", "neighbour", &["lock", "await go"]));
    // The first two cut it short. By the third it has a runner to itself.
    for (round, runs) in [(1, 1), (2, 2), (3, 3)] {
        daemon.await_nth(runs, "neighbour: start");
        world.push(with(act("stubborn", &["spawn", "stubborn"]), json!({ "retry": 0 })));
        assert_eq!(world.await_ledger("error", round)[round - 1]["error"], "Posse::Timeout");
        assert!(!is_alive(pid_in(&world.ledger("spawn")[round - 1]["child"])));
    }
    assert_mentions(&daemon.await_line("stubborn: fail")["exception.backtrace"].to_string(), &["do_stubborn"]);
    world.write("go", "");
    assert_eq!(daemon.await_line("neighbour: done").get("interrupted_count"), None);
    assert_eq!((daemon.saying("neighbour: start").len(), world.ledger("overlap")), (3, vec![]));
}

#[test]
fn long_jobs_that_outgrow_their_runners_never_make_more_than_three_copies() {
    let world = World::new();
    let daemon = world.run(&["default", "--max-rss", "100", "-t", "1"]);
    let mut most = 0;
    for round in 1..=5 {
        world.push(act(&round.to_string(), &["once leak 80", "await go"]));
        until("the runner to be replaced", || {
            // The pool's other child is its janitor.
            most = most.max(children(daemon.pool()).len() - 1);
            daemon.saying("runner ready").len() > round
        });
    }
    assert_eq!(most, 3);
    world.write("go", "");
    world.await_ledger("finish", 5);
}

#[test]
fn a_draining_runner_is_still_weighed() {
    let world = World::new();
    let daemon = world.run(&["default", "--max-rss", "100"]);
    world.push(act("leak", &["leak 80", "await more", "leak 120", "await never"]));
    daemon.await_nth(2, "runner ready");
    world.write("more", "");
    assert_eq!(daemon.await_line("leak: interrupted")["interrupted_by"], "the memory limit");
}

#[test]
fn a_frozen_runner_is_killed_and_its_other_jobs_run_again_unblamed() {
    let world = World::new();
    world.expect_errors(&["has been frozen"]);
    world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 1 } }");
    world.redis.push_all([act("neighbour", &["await go"]), job_of("Chatty", "hog", &["sleep 0.2", "hog 600"])]);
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

#[test]
fn a_command_that_ignores_term_is_killed_alone() {
    let world = World::new();
    world.write("deaf", "trap '' TERM; while :; do sleep 1; done");
    world.write("posse.rb", "posse['workers'] = { 'Deaf' => { 'command' => %w[sh deaf], 'timeout' => 1 }, 'Long' => { 'command' => %w[sleep 600] } }");
    world.redis.push_all(["Deaf", "Long"].map(|class| job_of(class, class, &[])));
    let daemon = world.run(&["default", "--config", "posse.rb", "-t", "0"]);
    assert_eq!(daemon.await_line("Deaf: fail")["exception.class"], "Posse::Timeout");
    assert_eq!((daemon.saying("Long: start").len(), daemon.saying("interrupt").len()), (1, 0));
}
