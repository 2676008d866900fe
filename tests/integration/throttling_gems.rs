//! sidekiq-throttled and sidekiq-limit_fetch, through stand-ins for the parts of them that Posse calls.

use std::collections::BTreeSet;

use crate::support::*;

fn install(world: &World, stand_in: &str, setup: &str) {
    world.write("initializer.rb", format!("require '{}'\n{setup}", source(&format!("tests/apps/{stand_in}_like.rb"))));
}

fn throttle(world: &World, options: &str) {
    install(world, "throttled", &format!("Sidekiq::Throttled::Registry.add('Act', {options})"));
}

fn in_queue(queue: &str, number: usize, steps: &[&str]) -> Value {
    with(act(&format!("{queue}-{number}"), steps), json!({ "queue": queue }))
}

/// Waits until a job that was pushed after all others has had time to show what else would start.
fn let_settle(world: &World, queue: &str) {
    let jid = format!("witness-{}", fastrand::u32(..));
    world.push(with(job_of("LateWorker", &jid, &["sleep 0.7"]), json!({ "queue": queue })));
    until("the witness to finish", || world.jids("finish").contains(&jid));
}

#[test]
fn a_throttled_job_keeps_its_jid_and_its_place_and_delays_no_other_key() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        throttle(&world, "limit: ->(user, *) { user == 'vip' ? 3 : 1 }, key_suffix: ->(user, *) { user }");
        let jobs = |user: &'static str| (0..30).map(move |n| act(&format!("{user}-{n:02}"), &[user, "await go"]));
        world.redis.push_all(jobs("ann").chain(jobs("vip")));
        let daemons = [0, 1].map(|_| world.run(&["default", "--lease", "2"]));
        let_settle(&world, "default");
        await_in_lanes(&world, 56);
        assert_eq!(posse_json(&world, "status")["keys"][0]["class"], "throttled:Act");

        let pid = world.await_ledger("start", 5).iter().find(|start| start["jid"] == "ann-00").unwrap()["pid"].clone();
        let victim = daemons.iter().find(|daemon| daemon.runner() == pid_in(&pid)).unwrap();
        kill_together([victim.pid(), victim.pool(), victim.runner()]);
        until("the job to run again", || world.jids("start").iter().filter(|jid| *jid == "ann-00").count() == 2);
        world.write("go", "");
        until("every job to finish", || BTreeSet::from_iter(world.jids("finish")).len() == 61);
        assert!(world.jids("finish").iter().filter(|jid| jid.starts_with("ann")).is_sorted());
        assert_eq!((most_at_once(&world, "ann"), most_at_once(&world, "vip")), (1, 3));
        assert_eq!(world.redis.size("retry") + world.redis.size("schedule"), 0);
    }
}

#[test]
fn a_refused_job_does_not_get_in_front_of_a_crashed_one_that_still_has_the_gems_slot() {
    let world = World::new();
    world.expect_errors(&[KILLED]);
    let slow_limit =
        "->(word) { word == 'slow' && Ledger.note('asking').then { sleep 0.01 until File.exist?('answer') }; 1 }";
    throttle(&world, &format!("limit: {slow_limit}, key_suffix: ->(_) {{ 'all' }}"));
    let first = world.run(&["default"]);
    world.push(act("crashes", &["await go"]));
    world.await_ledger("start", 1);
    first.signal(Signal::TSTP);
    first.await_line("is quiet");

    let _second = world.run(&["default", "-c", "1"]);
    world.push(act("refused", &["slow"]));
    world.await_ledger("asking", 1);
    signal(first.runner(), Signal::KILL);
    await_in_lanes(&world, 1);
    ["answer", "go"].iter().for_each(|name| world.write(name, ""));
    world.await_ledger("finish", 2);
    assert_eq!(world.jids("finish"), ["crashes", "refused"]);
}

#[test]
fn a_throttled_job_goes_to_the_queue_that_its_rules_name_and_a_proc_that_raises_loses_none() {
    let world = World::new();
    throttle(&world, "limit: ->(word) { word == 'bad' ? raise('no') : 1 }, to: :overflow");
    world.redis.push_all([act("first", &["await go"]), act("second", &["await go"]), act("third", &["bad"])]);
    let _daemon = world.run(&["default"]);
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "third");
    world.redis.await_size("queue:overflow", 1);
    assert_eq!(world.redis.jids("queue:overflow"), ["second"]);
}

#[test]
fn a_throttled_job_waits_while_the_gem_cannot_ask_redis() {
    let world = World::new();
    throttle(&world, "limit: 1");
    world.redis.tell(&["SET", "slots:Act", "of the wrong type"]);
    world.redis.push_all((0..3).map(|number| act(&format!("job-{number}"), &["sleep 0.05"])));
    let daemon = world.run(&["default"]);
    daemon.await_line("sidekiq-throttled could not ask Redis");
    let_settle(&world, "default");
    assert_eq!(most_at_once(&world, "job"), 0);

    world.redis.tell(&["DEL", "slots:Act"]);
    world.await_ledger("finish", 4);
    assert_eq!(most_at_once(&world, "job"), 1);
}

#[test]
fn limit_fetchs_limits_and_pauses_hold_across_daemons_and_count_plain_sidekiqs() {
    let world = World::new();
    install(&world, "limit_fetch", "");
    world.redis.tell(&[
        "MSET",
        "limit_fetch:limit:a",
        "4",
        "limit_fetch:process_limit:b",
        "1",
        "limit_fetch:pause:c",
        "true",
    ]);
    world.redis.tell(&["RPUSH", "limit_fetch:probed:a", "a-plain-sidekiq"]);
    world
        .redis
        .push_all(["a", "b", "c"].into_iter().flat_map(|queue| (0..6).map(move |n| in_queue(queue, n, &["await go"]))));
    let _daemons = [0, 1].map(|_| world.run(&["a,b,c,default", "-c", "10"]));
    world.await_ledger("start", 5);
    let_settle(&world, "default");
    assert_eq!(["a-", "b-", "c-"].map(|queue| most_at_once(&world, queue)), [3, 2, 0]);
    assert_eq!(["busy", "probed"].map(|list| world.redis.size(&format!("limit_fetch:{list}:a"))), [3, 4]);
    assert_mentions(&world.posse(&["status"]).ok(), &["has paused the queue c", "limits the queue a to 4 at once"]);
    assert_eq!(world.redis.size("queue:a"), 3);

    world.redis.tell(&["DEL", "limit_fetch:pause:c"]);
    world.write("go", "");
    world.await_ledger("finish", 19);
    assert_eq!(["a-", "b-"].map(|queue| most_at_once(&world, queue)), [3, 2]);
    until("the gem's lists to be as they were", || {
        world.redis.keys("limit_fetch:[bp][ur][so][yb]*") == ["limit_fetch:probed:a"]
    });
}

#[test]
fn limit_fetch_blocks_later_queues_and_finds_new_ones() {
    let world = World::new();
    install(&world, "limit_fetch", "");
    world.write("dynamic", "");
    world.write("sidekiq.yml", ":queues: [a, b, c]");
    world.redis.tell(&["SET", "limit_fetch:block:b", "true"]);
    let _daemon = world.run(&["-C", "sidekiq.yml"]);
    world.push(in_queue("b", 0, &["await go"]));
    world.await_ledger("start", 1);
    world.push(in_queue("c", 0, &[]));
    let_settle(&world, "a");
    assert_eq!(world.redis.size("queue:c"), 1);
    world.write("go", "");
    world.push(in_queue("unheard_of", 0, &[]));
    world.await_ledger("finish", 4);
}
