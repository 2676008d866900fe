//! Where the log goes, and what becomes of it when the file is moved, cut or full.

use std::fs;

use crate::support::*;

fn await_message(world: &World, file: &str, words: &str) {
    let says = |line: &Value| line["message"].as_str().unwrap().contains(words);
    until(&format!("{words:?} in {file}"), || json_lines(&world.path(file)).iter().any(says));
}

#[test]
fn each_destination_has_its_own_format_and_level() {
    let world = World::new();
    let mut daemon = world.run(&["default", "--log-file", "stdout,text", "--log-file", "log/warnings.log,json,warn"]);
    world.redis.push_all([act("good", &[]), act("bad", &["raise"])]);
    world.await_ledger("start", 2);
    daemon.stop();
    assert_mentions(&daemon.text(), &["INFO  Act JID-good: done", "WARN  Act JID-bad: fail"]);
    let warnings = json_lines(&world.path("log/warnings.log"));
    assert_eq!(warnings.iter().map(|line| &line["job_status"]).collect::<Vec<_>>(), ["fail"]);
}

#[test]
fn long_lines_from_many_pools_stay_whole() {
    let world = World::new();
    let mut daemon = world.run(&["default", "default", "default", "-c", "1"]);
    world.redis.push_all((0..30).map(|number| act(&number.to_string(), &["print_long 300000"])));
    world.await_ledger("finish", 30);
    daemon.stop();
    let long = daemon.saying("xxx");
    assert_eq!(long.iter().map(|line| line["message"].as_str().unwrap().len()).collect::<Vec<_>>(), [300_000; 30]);
}

#[test]
fn a_log_that_is_rotated_or_truncated_keeps_whole_lines() {
    let world = World::new();
    world.write("posse.rb", "sidekiq['log_directory'] = 'log'");
    let daemon = world.spawn(&mut world.run_command(&["default", "--config", "posse.rb"]));
    await_message(&world, "log/current", "all pools are ready");
    await_message(&world, "log/current", "runner ready");

    let rules = fs::read_to_string(source("debian/logrotate")).unwrap();
    let signalling = rules.lines().find(|line| line.contains("--signal=USR1")).unwrap();
    let rules = rules.replace(signalling, &format!("kill -USR1 {}", daemon.pid()));
    world.write("logrotate.conf", rules.replace("/var/log/posse", world.path("log").to_str().unwrap()));
    Finished::of(world.command("logrotate").args(["--force", "--state", "state", "logrotate.conf"]), b"").ok();
    await_message(&world, "log/current", "reopened");
    await_message(&world, "log/current.1", "all pools are ready");

    fs::File::create(world.path("log/current")).unwrap();
    world.push(act("j", &[]));
    await_message(&world, "log/current", "JID-j: done");
    assert_eq!(json_lines(&world.path("log/current")).len(), 2);
}

#[test]
fn a_full_disk_fails_no_job_and_leaves_no_half_line() {
    let world = World::new();
    let mut daemon = world.run(&["default", "--log-file", "stdout,json,info"]);
    // A limit on file size gives the short write and then the error that a full disk does.
    let limit = |current| {
        let pid = rustix::process::Pid::from_raw(daemon.pid() as i32);
        let limit = rustix::process::Rlimit { current, maximum: None };
        rustix::process::prlimit(pid, rustix::process::Resource::Fsize, limit).unwrap();
    };
    limit(Some(20_000));
    world.redis.push_all((0..300).map(|number| act(&number.to_string(), &[])));
    until("Sidekiq's statistics", || world.redis.ask::<Option<usize>>(&["GET", "stat:processed"]) == Some(300));
    assert!(daemon.text().len() <= 20_000 && world.redis.size("retry") == 0);

    // The count outlasts a reopening, as at a rotation.
    daemon.signal(Signal::USR1);
    limit(None);
    world.push(act("last", &[]));
    daemon.await_line("JID-last: done");
    daemon.await_line("could not be written");
    daemon.stop();
    let lost: u64 = daemon.saying("could not be written").iter().map(|line| line["count"].as_u64().unwrap()).sum();
    assert_eq!((daemon.saying("JID-").len() + daemon.saying("reopened").len()) as u64 + lost, 603);
}
