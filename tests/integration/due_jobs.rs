//! Jobs that fall due, and the app's client middleware on their way.

use std::collections::BTreeSet;

use crate::support::*;

/// `body` has the job as `job`.
fn with_middleware(body: &str) -> World {
    let world = World::new();
    let class = format!("Class.new {{ def call(_, job, *) = (n = job['jid'].to_i; {body}; yield) }}");
    world.write("initializer.rb", format!("Sidekiq.configure_server {{ |c| c.client_middleware.add({class}) }}"));
    world
}

fn schedule(world: &World, count: usize) {
    world.redis.pipe(0..count, |pipe, number| {
        pipe.cmd("ZADD").arg("schedule").arg(number).arg(act(&number.to_string(), &[]).to_string());
    });
}

#[test]
fn a_job_that_hangs_in_middleware_is_shown_and_a_crash_then_sends_no_earlier_job_through_again() {
    let world = with_middleware("Ledger.note('seen', jid: job['jid']); sleep if n == 5 && !File.exist?('go')");
    world.expect_errors(&[KILLED]);
    schedule(&world, 8);
    let daemon = world.run(&["default"]);
    world.await_ledger("finish", 5);
    let waiting = || posse_json(&world, "status")["waiting"].take();
    let shown = json!([{ "class": "Act", "queue": "default", "reason": "client_middleware", "jobs": 3 }]);
    until("the held jobs to be shown", || waiting() == shown);

    world.write("go", "");
    signal(daemon.runner(), Signal::KILL);
    world.await_ledger("finish", 8);
    let mut seen = world.jids("seen");
    seen.sort();
    assert_eq!(seen, ["0", "1", "2", "3", "4", "5", "5", "6", "7"]);
}

#[test]
fn a_job_that_keeps_crashing_or_hangs_in_middleware_goes_on_without_it_and_holds_up_no_other() {
    for (fault, tries) in [("Process.kill(:KILL, $$)", 2), ("sleep", 1)] {
        let world =
            with_middleware(&format!("Ledger.note('seen', jid: job['jid']); {fault} if n == 5; job['seen'] = 1"));
        world.expect_errors(&[KILLED, "client middleware"]);
        schedule(&world, 300);
        let daemon = world.run(&["other"]);
        world.redis.await_size("queue:default", 300);

        assert_eq!(daemon.await_line("enqueued without")["jid"], "5");
        assert_eq!(world.jids("seen").iter().filter(|jid| *jid == "5").count(), tries);
        let jobs = world.redis.jobs("queue:default");
        let unseen = Vec::from_iter(jobs.iter().filter(|job| job["seen"].is_null()).map(|job| &job["jid"]));
        assert_eq!(unseen, ["5"]);
        assert!(!json!(jobs).to_string().contains("posse_"), "{fault}");
    }
}

#[test]
fn a_job_that_middleware_stops_is_logged_and_one_that_it_ruins_goes_on_as_it_was() {
    let world = with_middleware("return if n == 1; job['x'] = 97.times.reduce(1) { |inner, _| [inner] } if n == 2");
    schedule(&world, 4);
    let daemon = world.run(&["default", "-c", "1"]);
    world.await_ledger("finish", 3);
    assert_eq!(world.jids("finish"), ["0", "2", "3"]);
    assert_eq!(daemon.await_line("client middleware has stopped")["jid"], "1");
}

#[test]
fn a_job_on_which_middleware_fails_is_named_and_goes_on() {
    let world = with_middleware("raise 'bad' if n == 1");
    schedule(&world, 2);
    let daemon = world.run(&["default"]);
    world.await_ledger("finish", 2);
    assert_mentions(&daemon.await_line("Client middleware failed")["message"].to_string(), &["Act JID-1", "bad"]);
}

#[test]
fn a_flood_of_due_jobs_reaches_each_queue_once_and_a_broken_queue_holds_up_no_other() {
    let middleware = "Sidekiq.configure_server { |c| c.client_middleware { |chain| chain.add(Class.new { def call(_, job, *) = (job[:seen] = true; yield) }) } }";
    for (initializer, daemons) in [("", 1), ("", 2), (middleware, 1), (middleware, 2)] {
        let world = World::new();
        world.expect_errors(&["WRONGTYPE"]);
        world.write("initializer.rb", initializer);
        world.redis.tell(&["SET", "queue:broken", "no list"]);
        let queue = |number: usize| if number % 500 == 7 { "broken" } else { ["even", "odd"][number % 2] };
        world.redis.pipe(0..3000, |pipe, number| {
            let job = with(act(&number.to_string(), &[]), json!({ "queue": queue(number) }));
            pipe.cmd("ZADD").arg("staged").arg(number).arg(job.to_string());
        });
        let _daemons = Vec::from_iter((0..daemons).map(|_| world.run(&["default"])));
        world.redis.tell(&["RENAME", "staged", "schedule"]);
        world.redis.await_size("dead", 6);
        until("every job to have moved", || world.redis.size("schedule") == 0 && world.redis.held() == 0);

        for name in ["even", "odd"] {
            let jobs = world.redis.jobs(&format!("queue:{name}"));
            let mut found =
                Vec::from_iter(jobs.iter().map(|job| job["jid"].as_str().unwrap().parse::<usize>().unwrap()));
            if daemons > 1 {
                found.sort_unstable();
            }
            assert_eq!(found, Vec::from_iter((0..3000).filter(|number| queue(*number) == name)));
            assert!(
                jobs.iter()
                    .all(|job| job["enqueued_at"].is_number() && job["seen"].is_null() == initializer.is_empty())
            );
        }
    }
}

#[test]
fn a_job_that_can_expire_keeps_its_due_time_in_a_flood_of_others() {
    let world = World::new();
    schedule(&world, 2000);
    let expiring = with(act("expiring", &[]), json!({ "expires_in": 60 }));
    world.redis.tell(&["ZADD", "schedule", "1500.5", &expiring.to_string()]);
    let _daemon = world.run(&["other"]);
    world.redis.await_size("queue:default", 2001);
    let jobs = world.redis.jobs("queue:default");
    let timed = Vec::from_iter(jobs.iter().filter(|job| !job["posse_due_at"].is_null()));
    assert_eq!(json!([timed.len(), jobs[1501]["jid"], jobs[1501]["posse_due_at"]]), json!([1, "expiring", 1500.5]));
}

#[test]
fn due_jobs_are_queued_once_through_kills_and_bad_ones_block_nothing() {
    let (world, count) = (World::new(), 100_000);
    world.expect_errors(&["a due payload went to dead", "LPUSH queue:string"]);
    schedule(&world, count);
    let blocked = with(act("blocked", &[]), json!({ "queue": "string" })).to_string();
    world.redis.tell(&["ZADD", "schedule", "5", "not JSON", "6", &blocked]);
    world.redis.tell(&["SET", "queue:string", "x"]);
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..4 {
        let goal = world.redis.size("queue:default") + random.usize(1..10_000);
        let daemon = world.run(&["other"]);
        until("some to move", || world.redis.size("queue:default") >= goal.min(count));
        kill_together([daemon.pid(), daemon.pool()]);
    }
    let _daemon = world.run(&["other"]);
    world.redis.await_size("schedule", 0);
    assert!(world.redis.jids("queue:default").into_iter().eq((0..count).map(|n| n.to_string())));
    assert_eq!(world.redis.payloads("dead"), ["not JSON", &blocked]);
}

#[test]
fn two_daemons_and_a_real_sidekiq_move_each_due_job_once() {
    let world = World::new();
    world.write("config/sidekiq.yml", ":poll_interval_average: 0.01");
    let mut sidekiq = world.sidekiq(&[]);
    world.redis.tell(&["ZADD", "schedule", "0", &act("first", &[]).to_string()]);
    world.await_ledger("finish", 1);
    let mut daemons = [(); 2].map(|()| world.run(&["default"]));
    schedule(&world, 10_000);
    world.await_ledger("finish", 10_001);
    daemons.iter_mut().chain([&mut sidekiq]).for_each(Daemon::stop);
    let jids = world.jids("start");
    assert_eq!((jids.len(), BTreeSet::from_iter(&jids).len(), world.redis.size("queue:default")), (10_001, 10_001, 0));
}
