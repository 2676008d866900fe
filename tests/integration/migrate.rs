//! `posse migrate`

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;

use crate::support::*;

const NEW: [&str; 3] = ["migrate", "--config", "new.rb"];

fn world() -> World {
    let world = World::new();
    world.write("all_queues.yml", "- {worker_name: FastWorker, urgency: high}\n- {worker_name: SlowWorker}");
    world.write("old.rb", "sidekiq['routing_rules'] = [['*', 'default']]");
    world.write("new.rb", "sidekiq['routing_rules'] = [['urgency=high', 'urgent'], ['*', 'default']]");
    world
}

/// Jobs with even numbers move under the new rules.
fn numbered(count: usize) -> impl Iterator<Item = Value> {
    (0..count).map(|n| {
        with(act(&n.to_string(), &[]), json!({ "class": if n % 2 == 0 { "FastWorker" } else { "SlowWorker" } }))
    })
}

fn assert_sorted_out(world: &World, count: usize) {
    for (first, key) in ["queue:urgent", "queue:default"].into_iter().enumerate() {
        assert!(world.redis.jids(key).into_iter().eq((first..count).step_by(2).map(|n| n.to_string())), "{key}");
    }
    assert_eq!(world.redis.keys("posse:*"), [""; 0]);
}

#[test]
fn jobs_move_with_their_bytes_order_and_times_and_the_old_rules_move_them_back() {
    let world = world();
    let fast = |jid: &str| {
        format!(r#"{{"class":"FastWorker","jid":"{jid}","queue":"default","args":[1.0,9007199254740993]}}"#)
    };
    let stay = [r#"{"class":"Unknown"}"#, "not JSON", r#"{"class":"W","wrapped":"ActionMailer::MailDeliveryJob"}"#];
    world.redis.tell(&["LPUSH", "queue:default", stay[0], &fast("1"), stay[1], &fast("2"), stay[2]]);
    world.redis.tell(&["ZADD", "schedule", "4102441200.123456", &fast("s")]);
    world.redis.tell(&["ZADD", "retry", "4102441201", &fast("r")]);
    let sets = || {
        ["schedule", "retry"]
            .map(|key| world.redis.ask::<Vec<String>>(&["ZRANGE", key, "0", "-1", "WITHSCORES"]).concat())
    };
    let before = sets();

    assert_mentions(&world.posse(&[&NEW[..], &["--dry-run"]].concat()).ok(), &["Would move 4 jobs"]);
    assert_eq!((sets(), world.redis.size("queue:default")), (before.clone(), 5));
    assert_mentions(
        &world.posse(&NEW).ok(),
        &["Moved 4 jobs", "Unknown is not in the catalogue", "mail is never moved", "cannot be read"],
    );
    assert_eq!(world.redis.payloads("queue:default"), stay);
    assert_eq!(world.redis.payloads("queue:urgent"), ["1", "2"].map(|jid| fast(jid).replace("default", "urgent")));
    assert_eq!(sets(), before.clone().map(|set| set.replace("default", "urgent")));
    assert_mentions(&world.posse(&NEW).ok(), &["Moved 0 jobs"]);

    world.posse(&["migrate", "--config", "old.rb"]).ok();
    assert_eq!((sets(), &world.redis.payloads("queue:default")[3..]), (before, &[fast("1"), fast("2")][..]));
}

/// Relays one client to the world's Redis, and stops doing so once `urgent` has more than `most` jobs. The client is
/// thereby held in the middle of its work, however slow the test is.
fn relay_until(world: &World, listener: &UnixListener, most: usize) -> UnixStream {
    let (mut client, _) = listener.accept().unwrap();
    let mut server = UnixStream::connect(world.path("redis/redis.sock")).unwrap();
    let (mut replies, mut to_client) = (server.try_clone().unwrap(), client.try_clone().unwrap());
    std::thread::spawn(move || io::copy(&mut replies, &mut to_client));
    let mut buffer = vec![0; 1 << 20];
    while world.redis.size("queue:urgent") <= most {
        let count = client.read(&mut buffer).unwrap();
        assert!(count > 0, "it finished before it was killed");
        server.write_all(&buffer[..count]).unwrap();
    }
    server
}

#[test]
fn a_killed_migration_is_finished_by_the_next_in_flat_memory() {
    let (world, count) = (world(), scale(60_000, 1_000_000));
    world.redis.push_all(numbered(count));
    let peaks = [10, 4].map(|share| {
        let socket = world.path(&format!("relay-{share}.sock"));
        let listener = UnixListener::bind(&socket).unwrap();
        let mut command = world.command(POSSE);
        command.args(NEW).env("REDIS_URL", format!("unix://{}", socket.display())).stdout(Stdio::null());
        let mut migration = command.spawn().unwrap();
        let relay = relay_until(&world, &listener, count / share);
        let peak = peak_kib(migration.id()).unwrap();
        migration.kill().unwrap();
        migration.wait().unwrap();
        relay.shutdown(Shutdown::Both).unwrap();
        assert!(world.redis.size("queue:urgent") < count / 3);
        peak
    });
    world.posse(&NEW).ok();
    assert_sorted_out(&world, count);
    assert!(peaks[1] < peaks[0] + 2048, "peak memory in KiB after moving a fifth and a half of the jobs: {peaks:?}");
}

#[test]
fn a_daemon_puts_back_what_a_killed_migration_had_set_aside() {
    let world = world();
    world.redis.push_all(numbered(60_000));
    let mut migration = world.command(POSSE).args(NEW).spawn().unwrap();
    until("some jobs to move", || world.redis.size("queue:urgent") > 1000);
    migration.kill().unwrap();
    migration.wait().unwrap();
    assert!(world.redis.size("posse:1:aside:default") > 0);
    world.run(&["other", "--lease", "6"]).await_line("put back the jobs");
    assert_eq!(world.redis.size("queue:urgent") + world.redis.size("queue:default"), 60_000);
    assert_eq!(world.redis.jids("queue:default")[..2], ["1", "3"]);
}

#[test]
fn each_job_runs_once_when_daemons_work_during_a_migration() {
    let world = world();
    world.redis.push_all(numbered(6000).map(|job| with(job, json!({ "args": ["sleep 0.01"] }))));
    let mut daemon = world.run(&["default,urgent"]);
    assert!(!world.posse(&NEW).ok().contains("Moved 0"));
    world.await_ledger("finish", 6000);
    daemon.stop();
    let mut jids: Vec<usize> = world.jids("start").iter().map(|jid| jid.parse().unwrap()).collect();
    jids.sort();
    assert!(jids.into_iter().eq(0..6000));
}

#[test]
fn a_class_cannot_act_on_the_terminal_through_json() {
    let world = world();
    world.push(with(act("a", &[]), json!({ "class": "A\u{9b}2J\u{202e}" })));
    assert_mentions(&world.posse(&[&NEW[..], &["--json"]].concat()).ok(), &[r"A\u009b2J\u202e is not in"]);
}
