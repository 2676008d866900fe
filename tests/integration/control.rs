//! `posse reload`, `quiet` and `stop`, and how commands find their daemon and its Redis.

use std::fs;
use std::process::Stdio;

use crate::support::*;

const COMMANDS: &str = "posse['workers'] = { 'Sh' => { 'command' => ['sh', '-c', 'touch began; until [ -e go ]; do sleep 0.01; done; touch ended'] } }\n";

#[test]
fn a_reload_reports_its_outcome_and_a_metric_remembers_it() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[NO_START, FAILED, "the restart has failed", "the restart is refused"]);
    let settings = format!("posse['metrics_address'] = {port}\n");
    world.write("posse.rb", &settings);
    let _daemon = world.run(&["default", "--config", "posse.rb"]);
    let reload = || world.posse(&["reload", "--config", "posse.rb"]);
    let metric = |value| assert_mentions(&scrape(port), &[&format!("posse_last_reload_successful {value}")]);

    world.write("posse.rb", settings.clone() + "posse['leese'] = 3");
    reload().refused(&["old pools keep working", "did you mean posse['lease']"]);
    metric(0);
    world.write("posse.rb", &settings);
    world.write("initializer.rb", "raise 'a bad deploy'");
    reload().refused(&["failed at pool 0", "a bad deploy"]);

    world.write("initializer.rb", "File.write('loading', ''); sleep 0.01 until File.exist?('go')");
    world.posse(&["reload", "--config", "posse.rb", "--wait", "0.2"]).refused(&["still at it"]);
    until("the slow boot", || world.path("loading").exists());
    // One that is asked for meanwhile is another reload, which reads everything again.
    let mut second =
        world.command(POSSE).args(["reload", "--config", "posse.rb"]).stdout(Stdio::null()).spawn().unwrap();
    world.write("go", "");
    assert!(second.wait().unwrap().success());
    assert_eq!(_daemon.saying("restarting the pools").len(), 3);
    metric(1);
    world.write("other.rb", "");
    world.posse(&["stop", "--config", "other.rb"]).refused(&["--pid"]);
}

#[test]
fn quiet_can_wait_for_the_jobs_and_stop_waits_for_the_end() {
    let world = World::new();
    world.push(act("long", &["await go"]));
    let mut daemon = world.run(&["default", "-P", "posse.pid"]);
    world.await_ledger("start", 1);
    let ask = |words: &[&str]| world.posse(&[words, &["-P", "posse.pid"]].concat());
    ask(&["quiet"]).ok();
    world.push(act("later", &[]));
    ask(&["quiet", "--drain", "--wait", "1"]).refused(&["still at it"]);
    ask(&["reload"]).refused(&["is quiet"]);
    world.write("go", "");
    ask(&["quiet", "--drain"]).ok();
    assert_eq!((world.jids("finish"), world.redis.jids("queue:default")), (vec!["long".into()], vec!["later".into()]));
    assert_mentions(&ask(&["stop"]).ok(), &["has stopped"]);
    assert!(!daemon.is_running());
    world.posse(&["stop", "--pid", &daemon.pid().to_string()]).refused(&["no daemon"]);
}

#[test]
fn commands_reach_the_redis_that_the_app_chose_and_say_which_it_is() {
    let world = World::new();
    let theirs = Redis::start(&world.path("theirs"), &[]);
    world.write("initializer.rb", format!("Sidekiq.redis = {{ url: '{}' }}", theirs.url()));
    world.write("posse.rb", "");
    let (app, using) = (source("tests/apps/act.rb"), format!("Using {}.", theirs.url()));
    assert_mentions(&world.posse(&["pause", "--class=Act"]).err, &["no daemon is alive on", &world.redis.url()]);
    assert_mentions(&world.posse(&["status", "-r", &app]).err, &["no daemon is alive on", &theirs.url()]);

    let _daemon = world.run(&["default", "--config", "posse.rb"]);
    assert_mentions(&world.posse(&["status", "-r", &app]).err, &[&using]);
    let under_sudo = Finished::of(
        world.command(POSSE).args(["enqueue", "Act", "--config", "posse.rb"]).env_remove("REDIS_URL"),
        b"",
    );
    assert_mentions(&under_sudo.err, &[&using]);
    world.posse(&["enqueue", "Act", "--config", "posse.rb"]).ok();
    world.await_ledger("finish", 2);
}

#[test]
fn a_daemon_is_found_by_its_settings_after_a_deploy_and_can_be_quieted_without_redis() {
    let world = World::new();
    world.expect_errors(&[AWAY]);
    world.redis.kill();
    let deploy = |release: &str| {
        world.write(&format!("{release}/posse.rb"), "");
        std::os::unix::fs::symlink(release, world.path("next")).unwrap();
        fs::rename(world.path("next"), world.path("current")).unwrap();
    };
    deploy("1");
    let daemon = world.spawn(&mut world.run_command(&["default", "--config", "current/posse.rb"]));
    daemon.await_line(AWAY);
    deploy("2");
    world.posse(&["quiet", "--drain", "--wait", "20", "--config", "current/posse.rb"]).ok();
}

#[test]
fn commands_read_the_packaged_settings() {
    let world = World::new();
    world.write("etc/posse/posse.rb", format!("posse['redis_url'] = '{}?db=3'", world.redis.url()));
    let packaged = |words: &[&str]| {
        let mut command = world.command("unshare");
        command.args(["-rm", "sh", "-c", "mount --bind etc /etc && exec \"$@\"", "sh"]).args(words);
        Finished::of(command.env_remove("REDIS_URL"), b"")
    };
    if packaged(&["true"]).code != Some(0) {
        return skip("no mount namespace can be made");
    }
    assert_mentions(&packaged(&[POSSE, "pause", "--class=Act"]).err, &["?db=3"]);
    assert_mentions(&packaged(&[POSSE, "check"]).ok(), &["/etc/posse/posse.rb:1"]);
    let elsewhere = packaged(&[POSSE, "check", "--redis-url", &world.redis.url()]).ok();
    assert!(!elsewhere.contains("/etc/posse"), "{elsewhere}");
    world.write("etc/posse/posse.rb", "posse['leese'] = 1");
    packaged(&[POSSE, "status"]).refused(&["leese"]);
    packaged(&[POSSE, "status", "--redis-url", &world.redis.url()]).ok();
}

#[test]
fn a_tstp_to_every_process_lets_a_command_finish() {
    let world = World::new();
    world.write("posse.rb", COMMANDS);
    world.push(job_of("Sh", "job", &[]));
    let daemon = world.run(&["default", "--config", "posse.rb"]);
    until("the command", || world.path("began").exists());
    world.processes().into_iter().for_each(|pid| signal(pid, Signal::TSTP));
    daemon.await_line("is quiet");
    world.write("go", "");
    daemon.await_line("JID-job: done");
}
