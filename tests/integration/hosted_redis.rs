//! Any Redis that Sidekiq can reach: its logins, its URLs, its addresses and its protocol.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::support::*;

fn on_port(ruby: &str, options: &[&str]) -> (World, String) {
    let port = free_port().to_string();
    let mut world = World::with_redis(&[&["--port", &port], options].concat());
    world.ruby = ruby.into();
    (world, port)
}

#[test]
fn any_password_logs_in_by_any_form_of_url() {
    let (world, port) = on_port("ruby", &[]);
    world.posse(&["status", "--redis-url", &format!("redis://:unwanted@:{port}")]).ok();
    for (password, login) in [
        ("two words", ":two%20words"),
        ("it's \"so\" \\", "default:it%27s%20%22so%22%20%5C"),
        ("pässword", "p%C3%A4ssword"),
        ("a b", ":a+b"),
        ("a+b", ":a+b"),
    ] {
        world.redis.tell(&["CONFIG", "SET", "requirepass", password]);
        let url = format!("redis://{login}@:{port}");
        world.posse(&["status", "--redis-url", &url]).ok();
        // The app must get the password too.
        let before = world.ledger("enqueue").len();
        world.push(act("job", &["enqueue"]));
        let mut daemon = world.spawn(world.run_command(&["default", "--redis-url", &url]).env_remove("REDIS_URL"));
        world.await_ledger("enqueue", before + 1);
        daemon.stop();
    }
    world.posse(&["status", "--redis-url", &format!("redis://:wrong@:{port}")]).refused(&["refused the login"]);
}

#[test]
fn a_password_proc_is_asked_at_each_connection_and_again_after_a_crash() {
    let Some(ruby) = sidekiq_8() else { return };
    let (world, port) = on_port(&ruby, &[]);
    world.expect_errors(&[AWAY, KILLED]);
    let options = format!("url: 'redis://127.0.0.1:{port}', username: 'app', password: ->(_) {{ File.read('token') }}");
    world.write("initializer.rb", format!("Sidekiq.configure_server {{ _1.redis = {{ {options} }} }}"));
    world.redis.tell(&["ACL", "SETUSER", "app", "on", "~*", "+@all"]);
    let issue = |token: &str| {
        world.redis.tell(&["ACL", "SETUSER", "app", &format!(">{token}")]);
        world.write("next", token);
        fs::rename(world.path("next"), world.path("token")).unwrap();
    };
    issue("token-one");
    let mut daemon = world.run(&["default"]);
    let rotate = |token: &str, jid: &str| {
        issue(token);
        // A login may have just read the old token, so that stays valid while the pool connects again and runs a job.
        world.redis.tell(&["CLIENT", "KILL", "USER", "app"]);
        world.push(act(jid, &[]));
        daemon.await_line(&format!("JID-{jid}: done"));
        world.redis.tell(&["ACL", "SETUSER", "app", "resetpass", &format!(">{token}")]);
        world.redis.tell(&["CLIENT", "KILL", "USER", "app"]);
    };
    rotate("token-two", "before-first");
    world.push(act("first", &["once kill"]));
    daemon.await_line("JID-first: done");
    rotate("token-three", "before-second");
    world.push(act("second", &[]));
    daemon.await_line("JID-second: done");

    // The socket that it is asked on is no port of the app's.
    world.posse(&["reload", "--pid", &daemon.pid().to_string()]).ok();
    daemon.stop();
    assert!(!daemon.text().contains("in sequence") && !daemon.text().contains("token-"), "{}", daemon.text());
}

#[test]
fn the_documented_acl_is_enough() {
    let page = fs::read_to_string(source("docs/redis.md")).unwrap();
    let rule = page.split("    ACL SETUSER").nth(1).unwrap().split("\n\n").next().unwrap();
    let rule = Vec::from_iter(["ACL", "SETUSER"].into_iter().chain(rule.split_whitespace()));
    let (world, port) = on_port("ruby", &[]);
    world.expect_errors(&[KILLED]);
    world.redis.tell(&rule);
    let url = format!("redis://posse:PASSWORD@127.0.0.1:{port}/0");
    world.write("schedule.yml", "tick: { class: Noop, cron: '* * * * * *' }");
    world.write(
        "posse.rb",
        "posse['schedule'] = 'schedule.yml'
         posse['queues'] = { 'default' => { 'fair_by' => 'meta.user', 'concurrency_limit_per_key' => 5 } }
         posse['workers'] = { 'Act' => { 'concurrency_limit' => 1, 'rate_limit' => '99/second' }, 'Chatty' => { 'deduplicate' => 'until_executed' } }",
    );
    let flags = ["--config", "posse.rb", "--redis-url", &url];
    let posse = |words: &[&str]| world.posse(&[words, &flags].concat()).ok();
    let dies = with(act("dies", &["raise"]), json!({ "retry": 0 }));
    world.redis.push_all([act("crashes", &["once kill"]), act("fails", &["raise"]), dies, act("done", &[])]);
    let mut daemon = world.run(&[&["default"][..], &flags].concat());
    world.await_ledger("finish", 2);
    ["retry", "dead"].into_iter().for_each(|set| world.redis.await_size(set, 1));
    posse(&["enqueue", "Chatty", "--in", "0.1"]);
    world.await_ledger("finish", 3);
    daemon.await_line("Noop JID");
    posse(&["pause", "--class", "Act"]);
    posse(&["limit", "--class", "Act", "--concurrency", "2"]);
    posse(&["jobs", "retry", "dead", "--yes"]);
    posse(&["status"]);
    posse(&["jobs", "list", "default"]);
    posse(&["jobs", "delete", "default", "--class", "Act", "--yes"]);
    posse(&["resume", "--all"]);
    world.write("all_queues.yml", "- worker_name: Act");
    posse(&["migrate", "--dry-run"]);
    daemon.stop();
    posse(&["release"]);
    assert_eq!(world.redis.ask::<Vec<redis::Value>>(&["ACL", "LOG"]), []);
}

#[test]
fn a_missing_command_stops_the_start_by_name() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED]);
    world.redis.tell(&["ACL", "SETUSER", "default", "-time"]);
    let mut daemon = world.spawn(&mut world.run_command(&["default"]));
    assert_eq!(daemon.wait().code(), Some(1));
    assert_mentions(&daemon.text(), &["TIME", "ACL"]);
}

#[test]
fn a_server_without_resp3_is_polled() {
    let world = World::with_redis(&["--rename-command", "HELLO", ""]);
    let daemon = world.run(&["default"]);
    daemon.await_line("polled");
    world.push(act("job", &["raise"]));
    world.redis.await_size("retry", 1);
}

#[test]
fn a_host_whose_first_address_is_dead_is_reached_at_the_next() {
    let world = World::new();
    world.write("hosts", "127.0.0.2 redis.test\n127.0.0.3 redis.test\n");
    let with_hosts = |words: &[&str]| {
        let script = "mount --bind hosts /etc/hosts && exec \"$@\"";
        Finished::of(world.command("unshare").args(["-rm", "sh", "-c", script, "sh"]).args(words), b"")
    };
    let resolved = with_hosts(&["getent", "ahosts", "redis.test"]);
    let Some(first) = resolved.out.split_whitespace().next() else { return skip("no mount namespace can be made") };
    let (second, port) = (if first == "127.0.0.2" { "127.0.0.3" } else { "127.0.0.2" }, free_port());
    let _redis = Redis::start(&world.path("second"), &["--port", &port.to_string(), "--bind", second]);

    // Once its backlog is full, a listener ignores further connections.
    let listener = TcpListener::bind((first, port)).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let connect = || TcpStream::connect_timeout(&listener.local_addr().unwrap(), Duration::from_millis(200)).ok();
    let _fillers = Vec::from_iter(std::iter::from_fn(connect));
    with_hosts(&[POSSE, "status", "--redis-url", &format!("redis://redis.test:{port}")]).ok();
}
