//! `posse check --boot`

use crate::support::*;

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
        ("", &["--web-address", &address], &["PING"], "cannot serve the dashboard"),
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
