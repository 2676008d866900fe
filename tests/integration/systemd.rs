//! The units, and what the daemon tells systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use crate::support::*;

/// Every line that arrives on a notification socket.
struct Notifications(Arc<Mutex<Vec<String>>>);

impl Notifications {
    fn on(address: &SocketAddr) -> Self {
        let (socket, lines) = (UnixDatagram::bind_addr(address).unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let shared = lines.clone();
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count) = socket.recv(&mut buffer) {
                shared.lock().unwrap().extend(str::from_utf8(&buffer[..count]).unwrap().lines().map(String::from));
            }
        });
        Self(lines)
    }

    fn count(&self, start: &str) -> usize {
        self.0.lock().unwrap().iter().filter(|line| line.starts_with(start)).count()
    }

    #[track_caller]
    fn wait(&self, count: usize, start: &str) {
        until(&format!("{count} × {start}"), || self.count(start) >= count);
    }
}

fn start(world: &World, arguments: &[&str]) -> (Notifications, Daemon) {
    let notifications = Notifications::on(&SocketAddr::from_pathname(world.path("notify")).unwrap());
    let mut command = world.run_command(arguments);
    (notifications, world.spawn(command.env("NOTIFY_SOCKET", world.path("notify")).env("WATCHDOG_USEC", "300000")))
}

#[test]
fn systemd_hears_of_readiness_status_reloads_and_the_stop() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED, "the restart has failed"]);
    world.write("initializer.rb", "sleep 0.01 until ENV['SIDEKIQ_WORKER_ID'] == '0' || File.exist?('go')");
    let (systemd, mut daemon) = start(&world, &["default", "slow", "-t", "7200"]);
    world.push(act("j", &["env NOTIFY_SOCKET"]));
    systemd.wait(1, "STATUS=the daemon is starting; 0 running, 1 done");
    assert_eq!((systemd.count("READY=1"), &world.ledger("env")[0]["value"]), (0, &Value::Null));

    world.write("go", "");
    systemd.wait(1, "READY=1");
    world.push(act("k", &["await end"]));
    systemd.wait(1, "STATUS=2 pools ready; 1 running, 1 done, 0 failed");

    daemon.signal(Signal::HUP);
    systemd.wait(2, "READY=1");
    world.write("initializer.rb", "raise 'broken'");
    daemon.signal(Signal::HUP);
    systemd.wait(3, "READY=1");
    assert_eq!([systemd.count("RELOADING=1"), systemd.count("MONOTONIC_USEC=")], [2, 2]);

    daemon.signal(Signal::TERM);
    systemd.wait(1, "STOPPING=1");
    systemd.wait(1, "EXTEND_TIMEOUT_USEC=7240000000");
    world.write("end", "");
    assert!(daemon.wait().success());
}

#[test]
fn an_app_that_cannot_boot_is_never_ready() {
    let (world, name) = (World::new(), format!("posse-test-{}", fastrand::u64(..)));
    world.expect_errors(&[NO_START, FAILED]);
    world.write("initializer.rb", "raise 'broken'");
    let systemd = Notifications::on(&SocketAddr::from_abstract_name(&name).unwrap());
    let mut daemon = world.spawn(world.run_command(&["default"]).env("NOTIFY_SOCKET", format!("@{name}")));
    assert_eq!(daemon.wait().code(), Some(1));
    systemd.wait(1, "STOPPING=1");
    assert_eq!(systemd.count("READY=1"), 0);
}

#[test]
fn the_watchdog_is_fed_while_redis_is_down_and_readiness_fails() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[AWAY]);
    let (systemd, daemon) = start(&world, &["default", "--health-address", &port.to_string()]);
    let _daemon = daemon.ready();
    world.redis.kill();
    systemd.wait(1, "STATUS=Redis is unreachable");
    // Ten pings span three of the watchdog's limits.
    systemd.wait(systemd.count("WATCHDOG=1") + 10, "WATCHDOG=1");
    let status = |path| try_http(port, "GET", path, "").unwrap().0;
    assert_eq!([status("/liveness"), status("/readiness")], [200, 503]);
}

#[test]
fn the_units_and_their_drop_ins_verify() {
    let world = World::new();
    let read = |name: &str| {
        fs::read_to_string(source(&format!("systemd/{name}")))
            .unwrap()
            .replace("=posse run", &format!("={POSSE} run"))
            .replace("=posse reload", &format!("={POSSE} reload"))
            .replace("+posse flatten", &format!("+{POSSE} flatten"))
    };
    world.write("posse.service", read("posse.service"));
    world.write("posse.service.d/settings.conf", read("root-only-settings.conf"));
    world.write("posse@.service", read("posse@.service"));
    world.write("posse@.service.d/strict.conf", read("strict.conf"));
    world.write("gitlab-sidekiq.service", "[Service]\nType=notify\nExecStart=/missing/sidekiq-cluster\n");
    world.write("gitlab-sidekiq.service.d/posse.conf", read("gitlab-sidekiq.conf"));
    for unit in ["./posse.service", "./posse@mail.service", "./gitlab-sidekiq.service"] {
        let verified = Finished::of(world.command("systemd-analyze").args(["verify", "--man=no", unit]), b"");
        assert!(verified.code == Some(0) && !verified.err.contains(&unit[2..7]), "{verified:?}");
    }
}

#[test]
fn every_command_has_examples_a_manual_page_and_completions() {
    let world = World::new();
    world.posse(&["man", "man"]).ok();
    let pages = fs::read_dir(world.path("man")).unwrap().map(|page| page.unwrap().file_name().into_string().unwrap());
    let pages: Vec<_> = pages.collect();
    assert!(["posse.1", "posse-run.1", "posse-jobs-retry.1"].iter().all(|page| pages.contains(&page.to_string())));
    for page in &pages {
        let words: Vec<_> = page.trim_end_matches(".1").split('-').skip(1).chain(["--help"]).collect();
        assert_mentions(&world.posse(&words).ok(), &["Examples:\n  "]);
    }
    assert_mentions(&world.posse(&["completions", "bash"]).ok(), &["--queue-selector"]);
}

#[test]
fn the_journal_gets_priorities_and_the_cause_of_a_failure_and_bad_settings_their_own_status() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED]);
    world.write("initializer.rb", "raise 'no boot'");
    let under_systemd = |arguments: &[&str]| {
        let journal = fs::File::create(world.path("journal")).unwrap();
        let stream = journal.metadata().map(|file| format!("{}:{}", file.dev(), file.ino())).unwrap();
        let mut command = world.run_command(arguments);
        command.env("JOURNAL_STREAM", stream).env("NOTIFY_SOCKET", "@nobody");
        let status = command.stdout(journal.try_clone().unwrap()).stderr(journal).status().unwrap();
        (status.code(), fs::read_to_string(world.path("journal")).unwrap())
    };
    let has_error = |text: &str, words: &str| text.lines().any(|line| line.starts_with("<3>") && line.contains(words));

    let (code, text) = under_systemd(&["default"]);
    assert!(code == Some(1) && text.starts_with(r#"{"severity":"INFO""#) && has_error(&text, "no boot"), "{text}");
    let (_, text) = under_systemd(&["default", "--log-file", "posse.log"]);
    assert!(has_error(&text, "no boot") && !text.contains("INFO"), "{text}");
    let (code, text) = under_systemd(&["default", "--lease", "0"]);
    assert!(code == Some(78) && has_error(&text, "lease"), "{text}");
    assert_eq!(world.posse(&["run", "--lease", "0"]).code, Some(1));
}
