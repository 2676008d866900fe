//! Where and how an app is started: release directories, terminals and ports.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

fn release(world: &World, number: u32, more: &str) {
    let job = format!(
        "class Act; def do_tell = File.write('{}', \"{number} in #{{File.basename(Dir.pwd)}}\"); end",
        world.path("told").display()
    );
    world.write(
        &format!("releases/{number}/app.rb"),
        format!("require '{}'\n{job}\n{more}", source("tests/apps/act.rb")),
    );
    symlink(format!("releases/{number}"), world.path("next")).unwrap();
    fs::rename(world.path("next"), world.path("current")).unwrap();
}

#[test]
fn a_reload_enters_the_current_link_again_and_a_failed_one_keeps_the_old_release() {
    // A shell sets PWD, and systemd does not.
    for (has_pwd, app) in [(true, "./app.rb"), (false, "./app.rb"), (false, "../../current/app.rb")] {
        let world = World::new();
        world.expect_errors(&[NO_START, FAILED]);
        release(&world, 1, "");
        let mut command = world.command(POSSE);
        command.args(["run", "default", "-r", app]).current_dir(world.path("current"));
        let mut daemon = world.spawn(command.envs(has_pwd.then(|| ("PWD", world.path("current"))))).ready();
        let told = || {
            _ = fs::remove_file(world.path("told"));
            world.push(act("job", &["tell"]));
            wait_for("the job", || fs::read_to_string(world.path("told")).ok().filter(|text| !text.is_empty()))
        };

        release(&world, 2, "");
        daemon.signal(Signal::HUP);
        daemon.await_line("the restart is complete");
        assert_eq!(told(), "2 in 2");

        // This one fails only when the old pool has made way.
        release(&world, 3, "Sidekiq.on(:startup) { raise 'bad deploy' }");
        daemon.signal(Signal::HUP);
        daemon.await_line("that one had made way, and starts again");
        assert_eq!(told(), "2 in 2");
        daemon.stop();
    }
}

#[test]
fn require_in_sidekiq_yml_names_the_app() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("config/sidekiq.yml", format!(":require: {}", source("tests/apps/act.rb")));
        for is_rails_root in [false, true] {
            if is_rails_root {
                world.write("config/application.rb", "raise 'not this one'");
            }
            world.push(act("job", &[]));
            let mut daemon = world.spawn(world.command(POSSE).args(["run", "--ruby", &ruby])).ready();
            daemon.await_line(": done");
            daemon.stop();
        }
    }
}

#[test]
fn a_job_reads_the_terminal_a_hup_reloads_and_closing_the_terminal_stops_the_daemon() {
    let world = World::new();
    world.write(
        "initializer.rb",
        "class Act; def do_debug = (answer = 1; binding.irb; Ledger.note('answer', value: answer)); end",
    );
    // Its line editor would wait for the terminal to say where the cursor is.
    world.write("irbrc", "IRB.conf[:USE_MULTILINE] = IRB.conf[:USE_SINGLELINE] = false");
    world.push(act("job", &["debug"]));
    let status = world.ruby(&format!(
        r#"require "pty"; require "expect"; require "timeout"
           Timeout.timeout(60) do
             screen, keys, pid = PTY.spawn({{ "IRBRC" => "irbrc" }}, "{POSSE}", "run", "default", "-r", "{}")
             ["answer = 42", "exit"].each {{ |line| screen.expect(/irb\(.*>/); keys.puts(line) }}
             screen.expect(": done")
             Process.kill("HUP", pid)
             screen.expect("the restart is complete")
             [screen, keys].each(&:close)
             Process.wait2(pid).last.exitstatus
           end"#,
        source("tests/apps/act.rb")
    ));
    assert_eq!((status, &world.ledger("answer")[0]["value"], world.processes()), (json!(0), &json!(42), vec![]));
}

#[test]
fn a_port_that_the_app_always_does_without_costs_no_job_its_time() {
    let (world, taken) = (World::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    world.write("initializer.rb", format!("TCPServer.new('127.0.0.1', {port}) rescue nil"));
    world.push(act("job", &["await go"]));
    let daemon = world.run(&["default", "-t", "1"]);
    world.await_ledger("start", 1);
    daemon.signal(Signal::HUP);
    daemon.await_line("the restart is complete");
    world.write("go", "");
    world.await_ledger("finish", 1);
    assert_eq!((world.jids("start").len(), daemon.saying("in sequence").len()), (1, 0));
}
