//! Release directories, terminals, and `posse check --boot`.

use std::{fs, os::unix::fs::symlink};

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
        daemon.await_line("starts again as it was");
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

fn check(world: &World, arguments: &[&str]) -> Finished {
    let app = source("tests/apps/act.rb");
    world.posse(&[&["check", "--boot", "-r", &app, "--ruby", world.ruby.to_str().unwrap()], arguments].concat())
}

#[test]
fn the_check_reports_what_a_start_finds_and_leaves_no_trace() {
    let (ruby, major) = sidekiqs().pop().unwrap();
    let (world, port) = (World::on(&ruby), free_port());
    world.write(
        "config/sidekiq.yml",
        ":queues: [[default, 2], low]\n:concurrency: 3\n:capsules: {solo: {queues: [solo], concurrency: 1}}",
    );
    world.write(
        "initializer.rb",
        format!("Sidekiq.configure_server {{ |c| c.on(:startup) {{ $port = TCPServer.new('127.0.0.1', {port}); File.write('ready', '') }}; c.on(:shutdown) {{ File.delete('ready') }} }}"),
    );
    world.push(act("job", &[]));
    let report: Value = serde_json::from_str(&check(&world, &["--json"]).ok()).unwrap();
    let pool = &report["pools"][0];
    assert_eq!(
        pool["capsules"][0],
        json!({ "name": "default", "queues": [["default", 2], ["low", 1]], "concurrency": 3 })
    );
    assert_eq!(
        (pool["capsules"][1]["name"] == "solo", &pool["claims"]),
        (major >= 7, &json!([format!("port {port}")]))
    );
    assert_eq!((world.redis.size("queue:default"), world.redis.live_processes()), (1, 0));
    assert!(!world.path("ready").exists() && world.processes().is_empty());
    assert_mentions(&world.posse(&["check"]).ok(), &["not checked", "--boot"]);

    // Beside a daemon it fires no hook, and the daemon's own port is no fault.
    let metrics = ["--metrics-address", &free_port().to_string()];
    let _daemon = world.run(&metrics);
    assert_mentions(&check(&world, &metrics).ok(), &["not checked: the app's start-up hooks"]);
    assert!(world.path("ready").exists());
}

#[test]
fn the_check_fails_wherever_a_run_would() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let one_port = format!("Sidekiq.on(:startup) {{ $port = TCPServer.new('127.0.0.1', {}) }}", free_port());
    for (app, arguments, command, words) in [
        ("", &["-r", "gemless/app.rb"][..], &["PING"][..], "add it to the Gemfile"),
        ("raise 'no load'", &[], &["PING"], "no load"),
        ("Sidekiq.on(:startup) { raise 'no start' }", &[], &["PING"], "no start"),
        ("Sidekiq::Launcher.prepend(Module.new { def run = raise('no launch') })", &[], &["PING"], "no launch"),
        ("Posse.before_fork { raise 'no mold' }", &["--preload"], &["PING"], "no mold"),
        ("Posse.after_fork { raise 'no fork' }", &["--preload"], &["PING"], "no fork"),
        (&one_port, &["a", "b"], &["PING"], "pool 1 cannot start: Address already in use"),
        ("", &["--log-file", "initializer.rb/posse.log"], &["PING"], "initializer.rb/posse.log"),
        ("", &["--pidfile", "missing/posse.pid"], &["PING"], "missing/posse.pid"),
        ("", &["--health-address", &address], &["PING"], "cannot serve health"),
        ("", &["--redis-url", "unix:///nowhere.sock"], &["PING"], "nowhere.sock"),
        ("", &[], &["ACL", "SETUSER", "default", "-hset"], "HSET"),
        ("", &[], &["SET", "queue:default", "text"], "queue:default"),
    ] {
        let world = World::new();
        world.write("initializer.rb", app);
        world.write("gemless/app.rb", "");
        world.write("gemless/Gemfile", "");
        world.redis.tell(command);
        let finished = check(&world, arguments);
        assert!(
            finished.code == Some(1)
                && finished.out.lines().any(|line| line.starts_with("error") && line.contains(words)),
            "{words}: {finished:#?}"
        );
    }
}

#[test]
fn the_check_warns_of_a_shutdown_hook_that_never_ends() {
    let world = World::new();
    world.write("initializer.rb", "Sidekiq.on(:shutdown) { sleep }");
    assert_mentions(&check(&world, &["-t", "1", "--preload"]).ok(), &["shutdown hooks take over 5s"]);
    until("the app to end", || world.processes().is_empty());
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
