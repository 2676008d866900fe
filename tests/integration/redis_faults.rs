//! Redis in all its forms, and failing in all its ways.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

#[test]
fn a_full_redis_loses_no_retry_and_starts_no_robbery() {
    let world = World::new();
    let daemons = [(); 2].map(|()| world.run(&["default", "--lease", "2"]));
    world.redis.push_all([act("fails", &["await full", "raise"]), act("long", &["await go"])]);
    world.await_ledger("start", 2);
    world.redis.tell(&["CONFIG", "SET", "maxmemory", "1"]);
    world.posse(&["enqueue", "Act"]).refused(&["OOM"]);
    world.write("full", "");
    world.redis.await_size("retry", 1);
    outlast(&world, 4);
    world.write("go", "");
    until("the job to be settled", || world.redis.held() == 0);
    assert!(world.ledger("start").len() == 2 && daemons.iter().all(|daemon| daemon.saying("recovered").is_empty()));
}

#[test]
fn eviction_and_a_tight_acl_give_warnings_and_the_daemon_runs() {
    let port = free_port().to_string();
    let acl = ["--user", "app", "on", ">p@w", "~*", "+@all", "-config", "-client", "-keys"];
    let world = World::with_redis(&[&["--port", &port, "--maxmemory-policy", "allkeys-lru"], &acl[..]].concat());
    let daemon = run_with(&world, &format!("posse['redis_url'] = 'redis://app:p%40w@127.0.0.1:{port}'")).ready();
    daemon.await_mentions(&["allkeys-lru; set it to noeviction", "allow +client|tracking"]);
    world.push(act("job", &[]));
    world.await_ledger("finish", 1);
}

#[test]
fn a_wrong_password_or_a_cluster_is_refused_clearly() {
    let (port, cluster_port, bus) = (free_port().to_string(), free_port().to_string(), free_port().to_string());
    let world = World::with_redis(&["--port", &port]);
    world.expect_errors(&[NO_START, FAILED]);
    let _cluster = Redis::start(
        &world.path("cluster"),
        &["--port", &cluster_port, "--cluster-enabled", "yes", "--cluster-port", &bus],
    );
    for (url, words) in [
        (format!("nobody:x@127.0.0.1:{port}"), "refused the login"),
        (format!("127.0.0.1:{cluster_port}"), "Redis Cluster is not supported"),
    ] {
        let mut daemon = run_with(&world, &format!("posse['redis_url'] = 'redis://{url}'"));
        assert_eq!(daemon.wait().code(), Some(1));
        assert_mentions(&daemon.text(), &[words]);
    }
}

#[test]
fn a_daemon_waits_for_redis_and_an_outage_is_two_lines() {
    let world = World::with_redis(&["--appendonly", "yes", "--appendfsync", "always"]);
    world.redis.push_all([act("ends meanwhile", &["await go"]), act("runs on", &["await later"])]);
    world.redis.kill();
    let daemon = world.spawn(&mut world.run_command(&["default", "default", "--lease", "2"]));
    daemon.await_nth(2, "Booting Sidekiq");
    daemon.await_line("Redis is away");
    world.redis.revive();
    let mut daemon = daemon.ready();
    world.await_ledger("start", 2);
    let earlier = daemon.saying("Redis is ").len();

    // The outage lasts until every lease has run out.
    world.redis.kill();
    let lapsed = now() + 3.0;
    world.write("go", "");
    until("the leases to end", || now() > lapsed);
    world.redis.revive();
    daemon.await_nth(earlier + 2, "Redis is ");
    outlast(&world, 3);
    world.write("later", "");
    daemon.stop();
    assert_eq!((daemon.saying("Redis is ").len() - earlier, daemon.saying("recovered").len()), (2, 0));
    assert_eq!(
        (world.ledger("start").len(), world.redis.size("queue:default"), world.redis.lasting_keys()),
        (2, 0, vec![])
    );
}

#[test]
fn running_jobs_are_held_again_by_a_redis_that_has_lost_its_data() {
    let world = World::new();
    world.expect_errors(&[AWAY]);
    world.push(act("job", &["await go", "raise"]));
    let _daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    world.redis.kill();
    world.redis.revive();
    until("the job to be held", || world.redis.held() == 1);
    world.write("go", "");
    world.redis.await_size("retry", 1);
}

#[test]
fn writing_back_restores_slots_and_leaves_no_second_copy() {
    let world = World::new();
    world.expect_errors(&[AWAY]);
    world.write("posse.rb", "posse['workers'] = { 'Act' => { 'concurrency_limit' => 2 } }");
    world.redis.push_all((0..4).map(|n| act(&n.to_string(), &["lock", "await go"])));
    world.redis.tell(&["SAVE"]);
    let _daemon = world.run(&["default", "--config", "posse.rb"]);
    world.await_ledger("start", 2);
    world.redis.kill();
    world.redis.revive();
    until("the others to be held back again", || world.redis.jids(&waitlist_of("Act")) == ["2", "3"]);
    assert_eq!((world.redis.held(), world.redis.ask::<usize>(&["HLEN", "posse:1:slots:Act"])), (2, 2));
    world.write("go", "");
    until("the work to end", || world.ledger("finish").len() >= 4 && world.redis.held() == 0);
    assert_eq!(world.jids("start").len(), 4);
}

#[test]
fn a_key_of_the_wrong_type_is_named_once_is_no_outage_and_blocks_nothing_else() {
    for (key, command) in [
        ("queue:bad", "LRANGE"),
        ("schedule", "ZRANGEBYSCORE"),
        ("processes", "SADD"),
        ("dead", "ZADD"),
        ("posse:1:slots:Chatty", "HGETALL"),
    ] {
        let world = World::new();
        world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'concurrency_limit' => 1 } }");
        world.redis.tell(&["SET", key, "x"]);
        let mut daemon = world.run(&["default,bad", "--config", "posse.rb"]);
        world.redis.push_all([with(act("dies", &["raise"]), json!({ "retry": 0 })), job_of("Chatty", "limited", &[])]);
        daemon.await_line(&format!("the command was {command} {key}"));
        for round in 1..=3 {
            world.redis.tell(&["ZADD", "retry", "0", &act("due", &[]).to_string()]);
            daemon.await_nth(round, "due: done");
        }
        world.redis.tell(&["DEL", key]);
        daemon.await_line("limited: done");
        world.redis.await_size("dead", 1);
        daemon.stop();
        assert_eq!(daemon.saying("the command was").len(), 1, "{key}");
    }
}

#[test]
fn the_dead_set_is_trimmed_as_sidekiq_trims_it_whatever_its_limits() {
    for limits in ["dead_max_jobs: 0", "dead_max_jobs: 2", "dead_max_jobs: -1", "dead_timeout_in_seconds: 0"] {
        let kept = [true, false].map(|is_posse| {
            let world = World::new();
            world.write("config/sidekiq.yml", format!(":{limits}"));
            world.redis.push_all(
                (0..4).map(|n| with(act(&n.to_string(), &["raise"]), json!({ "retry": 0 }))).chain([act("last", &[])]),
            );
            let mut server = if is_posse {
                world.run(&["default", "-c", "1", "-C", "config/sidekiq.yml"])
            } else {
                world.sidekiq(&["-c", "1", "-C", "config/sidekiq.yml"])
            };
            world.await_ledger("finish", 1);
            server.stop();
            world.redis.jids("dead")
        });
        assert_eq!(kept[0], kept[1], "{limits}");
    }
}

#[test]
fn a_job_that_fails_while_redis_is_silent_is_kept_though_redis_forgets_its_fetch() {
    let world = World::new();
    world.push(act("job", &["await silent", "raise"]));
    let daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    signal(world.redis.pid(), Signal::STOP);
    world.write("silent", "");
    daemon.await_line("job: fail");
    daemon.await_line("Redis is away");
    world.redis.kill();
    world.redis.revive();
    world.redis.await_size("retry", 1);
}

/// Which way a proxy loses a message.
#[derive(Clone, Copy, PartialEq)]
enum Losing {
    Request,
    Reply,
}

/// A proxy that cuts the connection in place of the first such message to mention `word`. Returns its port.
fn lossy_proxy(upstream: u16, losing: Losing, word: &'static str, has_cut: Arc<AtomicBool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let relay = move |mut from: TcpStream, mut to: TcpStream, way: Losing, has_cut: Arc<AtomicBool>| {
        let mut buffer = [0; 65536];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let is_chosen = way == losing && String::from_utf8_lossy(&buffer[..count]).contains(word);
            if (is_chosen && !has_cut.swap(true, Ordering::SeqCst)) || to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        _ = from.shutdown(Shutdown::Both);
        _ = to.shutdown(Shutdown::Both);
    };
    let serve = move |client: TcpStream| {
        let server = TcpStream::connect(("127.0.0.1", upstream)).unwrap();
        for (from, to, way) in [(&client, &server, Losing::Request), (&server, &client, Losing::Reply)] {
            let (from, to, has_cut) = (from.try_clone().unwrap(), to.try_clone().unwrap(), has_cut.clone());
            std::thread::spawn(move || relay(from, to, way, has_cut));
        }
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));
    port
}

#[test]
fn running_jobs_count_against_a_new_limit_though_the_exchange_that_says_so_is_lost() {
    let (port, has_cut) = (free_port(), Arc::new(AtomicBool::new(false)));
    let world = World::with_redis(&["--port", &port.to_string()]);
    world.expect_errors(&[AWAY]);
    let proxy = lossy_proxy(port, Losing::Request, r#""new_slots":[{"#, has_cut.clone());
    let _daemon = run_with(&world, &format!("posse['redis_url'] = 'redis://127.0.0.1:{proxy}'")).ready();
    world.redis.push_all((0..3).map(|n| act(&format!("act-old-{n}"), &["await go"])));
    world.await_ledger("start", 3);
    posse_text(&world, "limit Act --concurrency 3");
    until("the cut", || has_cut.load(Ordering::SeqCst));

    world.redis.push_all((0..5).map(|n| act(&format!("act-new-{n}"), &["await go"])));
    world.push(job_of("LateWorker", "witness", &["sleep 0.7"]));
    world.await_ledger("finish", 1);
    world.write("go", "");
    world.await_ledger("finish", 9);
    assert_eq!(most_at_once(&world, "act"), 3);
}

#[test]
fn jobs_whose_fetch_lost_its_reply_still_run() {
    let (port, has_cut) = (free_port(), Arc::new(AtomicBool::new(false)));
    let world = World::with_redis(&["--port", &port.to_string()]);
    world.expect_errors(&[AWAY]);
    let proxy = lossy_proxy(port, Losing::Reply, "unlucky", has_cut.clone());
    let _daemon =
        run_with(&world, &format!("posse['redis_url'] = 'redis://127.0.0.1:{proxy}'\nposse['lease'] = 3600")).ready();
    world.redis.push_all((0..5).map(|n| act(&format!("unlucky {n}"), &[])));
    world.await_ledger("finish", 5);
    until("nothing to be held", || world.redis.held() == 0);
    assert_eq!((has_cut.load(Ordering::SeqCst), world.ledger("start").len()), (true, 5));
}

#[test]
fn a_command_that_is_forbidden_for_a_while_buries_nothing_and_shows_in_readiness() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&["Redis refuses"]);
    let readiness = || try_http(port, "GET", "/readiness", "").unwrap();
    world.push(act("fails", &["await go", "raise"]));
    let daemon = world.run(&["default", "--lease", "6", "--health-address", &port.to_string()]);
    world.await_ledger("start", 1);
    for command in ["zadd", "ltrim"] {
        world.redis.tell(&["ACL", "SETUSER", "default", &format!("-{command}")]);
        world.write("go", "");
        daemon.await_line("stay held");
        world.push(act(command, &[]));
        until("it not to be ready", || readiness().1.contains(&command.to_uppercase()));
        world.redis.tell(&["ACL", "SETUSER", "default", &format!("+{command}")]);
        daemon.await_line(&format!("{command}: done"));
        until("it to be ready", || readiness().0 == 200);
    }
    world.redis.await_size("retry", 1);
    assert_eq!(world.redis.size("dead"), 0);
}

#[test]
fn a_lost_pools_job_waits_while_redis_forbids_its_return() {
    let world = World::new();
    world.expect_errors(&[KILLED]);
    world.push(act("job", &["await go"]));
    let daemon = world.run(&["default", "--lease", "6"]);
    world.await_ledger("start", 1);
    world.redis.tell(&["ACL", "SETUSER", "default", "-rpush"]);
    signal(daemon.pool(), Signal::KILL);
    until("a recovery", || world.redis.size("dead") > 0 || !daemon.saying("are not recovered yet").is_empty());
    assert_eq!((world.redis.size("dead"), world.redis.held()), (0, 1));
    world.write("go", "");
    world.redis.tell(&["ACL", "SETUSER", "default", "+rpush"]);
    world.await_ledger("finish", 1);
}
