//! `--preload`

use crate::support::*;

#[test]
fn runners_are_forked_from_one_load_and_share_no_connection() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.expect_errors(&[KILLED]);
        world.write(
            "initializer.rb",
            r#"Ledger.note("load")
               Sidekiq.redis { |redis| redis.incr("loads") }
               SHARED = UNIXSocket.new("redis/redis.sock")
               Thread.new { sleep }.name = "ticker"
               Posse.before_fork { Ledger.note("before") }
               Posse.after_fork { Ledger.note("after") }
               Sidekiq.configure_server { |config| config.on(:startup) { Ledger.note("startup") } }
               class Act
                 def do_echo = 200.times { Sidekiq.redis { |redis| redis.hincrby(jid, "n", 1) }.then { |n| raise "crossed" unless n == (@n = @n.to_i + 1) } }
                 def do_use_shared = SHARED.write("PING\r\n")
               end"#,
        );
        let mut daemon = world.run(&["--preload", "default", "default", "other"]);
        daemon.await_mentions(&["will not exist in runners", "ticker"]);
        world.redis.push_all(
            (0..100)
                .map(|n| act(&n.to_string(), &["echo"]))
                .chain([with(act("shared", &["use_shared"]), json!({ "retry": false }))]),
        );
        world.await_ledger("finish", 100);
        assert_eq!(daemon.await_line(": fail")["exception.class"], "Errno::EPIPE");

        world.push(with(act("poison", &["kill"]), json!({ "queue": "other" })));
        world.redis.await_size("dead", 1);
        assert!(world.redis.jobs("dead")[0]["error_message"].as_str().unwrap().starts_with("SIGKILL"));
        assert_eq!(world.ledger("start").last().unwrap()["pool"], "2");
        daemon.stop();
        let pids = |event| {
            std::collections::BTreeSet::from_iter(world.ledger(event).iter().map(|entry| pid_in(&entry["pid"])))
        };
        assert_eq!((world.ledger("load").len(), world.ledger("before").len(), world.processes()), (1, 1, vec![]));
        assert!(pids("start").is_subset(&pids("startup")) && pids("startup").is_subset(&pids("after")));
        assert_eq!(pids("startup").len(), world.ledger("startup").len());
    }
}

#[test]
fn a_rolling_restart_preloads_fresh_code_or_keeps_the_old() {
    let world = World::new();
    world.expect_errors(&[KILLED, NO_START, FAILED]);
    let mut daemon = world.run(&["--preload", "default", "other"]);
    world.write("initializer.rb", "raise 'bad deploy'");
    daemon.signal(Signal::HUP);
    daemon.await_line("keep working");
    // The old code is still there to fork from.
    signal(daemon.runner(), Signal::KILL);
    daemon.await_nth(3, "runner ready");

    world.write("initializer.rb", "ENV['CODE'] = 'new'");
    daemon.signal(Signal::HUP);
    daemon.await_line("the restart is complete");
    until("the old pools and their mold to go", || children(daemon.pid()).len() == 3);
    world.push(act("job", &["env CODE"]));
    assert_eq!(world.await_ledger("env", 1)[0]["value"], "new");
    daemon.stop();
}

#[test]
fn a_hang_before_or_after_the_fork_meets_the_boot_deadline() {
    for hang in ["sleep", "Posse.after_fork { sleep }", "Sidekiq.on(:startup) { sleep }"] {
        let world = World::new();
        world.write("initializer.rb", hang);
        let finished = Finished::of(&mut world.run_command(&["--preload", "--boot-timeout", "3"]), b"");
        assert!(finished.code == Some(1) && finished.out.contains("--boot-timeout"), "{finished:?}");
        assert_eq!(world.processes(), [0; 0]);
    }
}

#[test]
fn a_frozen_mold_is_loaded_again() {
    let world = World::new();
    world.expect_errors(&["the preloaded app does not answer", "the runner has been frozen", "the runner ended with"]);
    world.write("initializer.rb", "Ledger.note('load')");
    let daemon = world.run(&["default", "--preload"]);
    signal(pid_in(&world.ledger("load")[0]["pid"]), Signal::STOP);
    signal(daemon.runner(), Signal::KILL);
    world.push(act("job", &[]));
    daemon.await_line("the preloaded app has been frozen");
    world.await_ledger("finish", 1);
}

#[test]
fn a_thread_or_a_port_from_the_load_does_not_live_on_in_the_mold() {
    let (world, port) = (World::new(), free_port());
    world.write(
        "initializer.rb",
        format!(
            "Thread.new {{ begin; sleep; ensure; Ledger.note('ended'); end }}.then {{ |thread| Thread.pass until thread.stop? }}
             $port = TCPServer.new('127.0.0.1', {port})
             Thread.new {{ Thread.current.thread_variable_set(:fork_safe, true); 300.times {{ 'x' * 1_000_000; sleep 0.02 }}; Ledger.note('littered') }}
               .then {{ |thread| Thread.pass until thread.stop? }}"
        ),
    );
    let daemon = world.run(&["default", "--preload"]);
    daemon.await_mentions(&["will not exist in runners: one from initializer.rb:1", &format!("127.0.0.1:{port}")]);
    assert!(world.ledger("ended").len() == 1 && std::net::TcpStream::connect(("127.0.0.1", port)).is_err());
    let mold = pid_in(&world.await_ledger("littered", 1)[0]["pid"]);
    assert!(peak_kib(mold).unwrap() < 200 << 10);
}
