//! Signals that reach a runner or a pool itself, and not the supervisor.

use crate::support::*;

#[test]
fn a_runner_that_gets_term_starts_no_further_job() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        // The app's own handler is called after Posse's, so the job goes on until the signal has arrived.
        world.write(
            "initializer.rb",
            "trap('TERM') { $termed = true }
             class Act; def do_leave = Process.kill('TERM', $$).then { Thread.pass until $termed }; end",
        );
        world.redis.push_all([act("leaver", &["leave"])].into_iter().chain((0..20).map(|n| act(&n.to_string(), &[]))));
        let daemon = world.run(&["default", "-c", "1"]);
        let finishes = world.await_ledger("finish", 21);
        assert_eq!(finishes.iter().filter(|finish| finish["pid"] == finishes[0]["pid"]).count(), 1);
        daemon.await_line("starts a new runner, because the old runner was signalled to stop");
    }
}

#[test]
fn so_does_one_that_gets_it_while_it_loads_or_starts() {
    let term_once = "File.exist?('once') || (File.write('once', $$); Process.kill('TERM', $$); sleep 0.1)";
    for app in [term_once.into(), format!("Sidekiq.on(:startup) {{ {term_once} }}")] {
        let world = World::new();
        world.write("initializer.rb", &app);
        world.push(act("job", &[]));
        let _daemon = world.run(&["default"]);
        let ran_in = world.await_ledger("finish", 1)[0]["pid"].to_string();
        assert_ne!(ran_in, std::fs::read_to_string(world.path("once")).unwrap(), "{app}");
    }
}

#[test]
fn a_runner_of_commands_that_gets_term_is_replaced() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Sh' => { 'command' => ['true'] } }");
    let daemon = world.spawn(world.command(POSSE).args(["run", "default", "--config", "posse.rb"])).ready();
    let old = daemon.runner();
    signal(old, Signal::TERM);
    daemon.await_nth(2, "runner ready");
    until("the old runner to end", || !is_alive(old));
}

#[test]
fn a_signal_is_passed_to_an_app_that_handles_it_and_harms_no_other() {
    let world = World::new();
    world.write("initializer.rb", "Sidekiq.on(:startup) { trap('USR2') { File.write(\"profile-#{$$}\", '') } }");
    let mut daemon = world.run(&["default", "other", "-P", "posse.pid"]);
    world.posse(&["signal", "USR2", "-P", "posse.pid"]).ok();
    daemon.await_nth(2, "has passed USR2 to the app");
    daemon.await_nth(2, "runner ready");
    assert!(daemon.saying("runner ready").iter().all(|line| world.path(&format!("profile-{}", line["pid"])).exists()));

    world.posse(&["signal", "hup", "-P", "posse.pid"]).ok();
    daemon.await_nth(2, "the app has no handler for HUP");
    daemon.stop();
    assert_eq!((daemon.saying("runner ready").len(), daemon.saying("restarting").len()), (2, 0));
}

#[test]
fn a_reload_whose_new_pool_goes_quiet_fails_and_the_queue_is_worked_again() {
    let quiet_runner = "Sidekiq.on(:startup) { Process.kill('TSTP', $$); sleep 0.1 }";
    for quiet in [quiet_runner, "Process.kill('TSTP', Process.ppid); sleep"] {
        let world = World::new();
        world.expect_errors(&["the restart has failed"]);
        world.write("initializer.rb", format!("(File.delete('once'); {quiet}) if File.exist?('once')"));
        let mut daemon = world.run(&["default", "-P", "posse.pid"]);
        world.write("once", "");
        world.posse(&["reload", "-P", "posse.pid", "--wait", "60"]).refused(&["quieted before it was ready"]);
        world.push(act("job", &[]));
        world.await_ledger("finish", 1);
        world.posse(&["reload", "-P", "posse.pid", "--wait", "60"]).ok();
        daemon.stop();
    }
}

#[test]
fn a_daemon_finishes_starting_though_one_pool_is_quieted_before_the_last_is_ready() {
    let world = World::new();
    world.write("initializer.rb", "sleep 0.01 until ENV['SIDEKIQ_WORKER_ID'] == '0' || File.exist?('go')");
    let mut daemon = world.spawn(&mut world.run_command(&["default", "slow", "-P", "posse.pid"]));
    signal(pid_in(&daemon.await_line("pool 0 (default) is ready")["pid"]), Signal::TSTP);
    daemon.await_line("pool 0 is quiet, and takes");
    world.write("go", "");
    daemon.await_line("all pools have started, but pool 0 is quiet");

    world.posse(&["reload", "-P", "posse.pid"]).ok();
    world.push(act("job", &[]));
    world.await_ledger("finish", 1);
    daemon.stop();
}
