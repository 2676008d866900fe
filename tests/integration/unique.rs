//! Deduplication, through the Rust client and the gem.

use crate::support::*;

const SETTINGS: &str = "posse['workers'] = {
  'Early' => { 'deduplicate' => 'until_executing' },
  'Late' => { 'deduplicate' => 'until_executed', 'including_scheduled' => true },
  'Again' => { 'deduplicate' => 'until_executed', 'reschedule_once' => true },
  'Brief' => { 'deduplicate' => 'until_executed', 'ttl' => 0.3 }
}";

const CLASSES: &str = "
class Early < Act
  include Posse::Worker
  sidekiq_options queue: 'default', retry: 0
  idempotent!
  deduplicate :until_executing
end
class Late < Early; deduplicate :until_executed, including_scheduled: true; end
class Again < Early; deduplicate :until_executed, if_deduplicated: :reschedule_once; end
Posse.install
";

fn world(ruby: &str) -> World {
    let world = World::on(ruby);
    world.write("posse.rb", SETTINGS);
    world.write("initializer.rb", format!("require '{}'\n{CLASSES}", source("clients/ruby/lib/posse.rb")));
    world
}

/// Pushes with the Rust client. `None` if the job was dropped.
fn push(world: &World, class: &str, step: &str, flags: &[&str]) -> Option<String> {
    let args = format!("[ {} ]", json!(step));
    let pushed = world.posse(&[&["enqueue", "--config", "posse.rb", class, &args], flags].concat());
    let is_dropped = pushed.err.contains(r#""job_status":"deduplicated""#);
    Some(pushed.ok().trim().to_owned()).filter(|_| !is_dropped)
}

fn await_no_lock(world: &World) {
    until("the locks to be released", || world.redis.keys("posse:1:unique:*").is_empty());
}

#[test]
fn the_gem_and_the_rust_client_drop_each_others_twins() {
    for (ruby, _) in sidekiqs() {
        let world = world(&ruby);
        let first = push(&world, "Early", "é/\"", &[]).unwrap();
        let jids = world.ruby(
            r#"[Early.perform_async("é/\""), Early.perform_async("b"), Late.perform_in(900, "c"), Late.perform_async("c"),
                Early.perform_async("x" * 200_000), Early.perform_async("x" * 200_000),
                *Sidekiq::Client.push_bulk("class" => Early, "args" => [["b"], ["d"], ["d"]])]"#,
        );
        let kept: Vec<_> = jids.as_array().unwrap().iter().map(Value::is_string).collect();
        assert_eq!(kept, [false, true, true, false, true, false, false, true, false], "{ruby}");
        assert_eq!([push(&world, "Early", "b", &[]), push(&world, "Late", "c", &["--in", "5"])], [None, None]);
        assert_eq!([world.redis.size("queue:default"), world.redis.size("schedule")], [4, 1]);
        assert_eq!(world.redis.jids("queue:default")[0], first);

        let mut ttls: Vec<i64> =
            world.redis.keys("posse:1:unique:*").iter().map(|key| world.redis.ask(&["TTL", key])).collect();
        ttls.sort();
        assert!(ttls.len() == 5 && ttls[0] > 0 && ttls[3] <= 600 && (901..=1500).contains(&ttls[4]), "{ttls:?}");
    }
}

#[test]
fn a_job_with_a_lock_is_stamped_in_its_sidekiqs_unit() {
    for (ruby, major) in sidekiqs() {
        let world = world(&ruby);
        world.ruby("Early.perform_async");
        let stamp = &world.redis.jobs("queue:default")[0]["enqueued_at"];
        assert_eq!((stamp.is_u64(), stamp.is_f64()), (major >= 8, major < 8), "Sidekiq {major}: {stamp}");
    }
}

#[test]
fn each_strategy_releases_its_lock_at_its_moment_under_posse_and_plain_sidekiq() {
    for is_posse in [true, false] {
        let world = world("ruby");
        let _server = if is_posse { world.run(&["default"]) } else { world.sidekiq(&[]) };
        let push_each =
            || ["Early", "Late", "Again", "Again"].map(|class| push(&world, class, "await go", &[]).is_some());
        assert_eq!(push_each(), [true, true, true, false]);
        world.await_ledger("start", 3);
        assert_eq!(push_each(), [true, false, false, false]);

        // The twins of `Again` become one more run.
        world.write("go", "");
        world.await_ledger("finish", 5);
        await_no_lock(&world);
        assert_eq!((world.ledger("start").len(), world.redis.size("queue:default")), (5, 0));
    }
}

#[test]
fn a_drop_inside_the_daemon_is_logged_as_gitlab_logs_it() {
    let world = world("ruby");
    let twin = push(&world, "Early", "x", &["--queue", "elsewhere"]).unwrap();
    push(&world, "Early", "x", &["--in", "0.2"]).unwrap();
    let hook = "Sidekiq.on(:heartbeat) { Thread.new { Early.perform_async('x') } }";
    world.write("initializer.rb", std::fs::read_to_string(world.path("initializer.rb")).unwrap() + hook);
    let daemon = world.run(&["default"]);
    daemon.await_nth(2, ": deduplicated: until executing");
    for line in daemon.saying("deduplicated") {
        let expected = json!({ "job_status": "deduplicated", "class": "Early", "duplicate-of": twin, "deduplication.type": "until executing" });
        assert_eq!(with(line.clone(), expected), line);
    }
    assert_eq!((world.redis.size("schedule"), world.ledger("start").len()), (0, 0));
}

#[test]
fn a_lock_never_blocks_its_own_job_and_ends_with_it() {
    let world = world("ruby");
    world.expect_errors(&[KILLED]);
    let jid = push(&world, "Late", "await go", &[]).unwrap();
    let mut daemon = world.run(&["default"]);
    world.await_ledger("start", 1);
    signal(daemon.pool(), Signal::KILL);
    assert_eq!(world.await_ledger("start", 2)[1]["jid"], jid);
    assert_eq!(push(&world, "Late", "await go", &[]), None);
    world.write("go", "");
    await_no_lock(&world);

    world.ruby("Late.perform_async('raise')");
    world.redis.await_size("dead", 1);
    daemon.stop();
    assert!(push(&world, "Late", "raise", &[]).is_some());
    assert_eq!(posse_json(&world, "jobs delete default --yes")["changed"], 1);
    assert_eq!(world.redis.keys("posse:1:unique:*"), [""; 0]);

    // The Web UI knows nothing of locks.
    push(&world, "Brief", "x", &[]).unwrap();
    world.ruby("Sidekiq::Queue.new.clear");
    await_no_lock(&world);
    assert!(push(&world, "Brief", "x", &[]).is_some());
}

#[test]
fn a_lock_with_a_dropped_twin_outlasts_its_ttl_while_the_job_runs() {
    let world = World::new();
    let options = "'deduplicate' => 'until_executed', 'reschedule_once' => true, 'ttl' => 2";
    world.write("posse.rb", format!("posse['workers'] = {{ 'Act' => {{ {options} }} }}"));
    let _daemon = world.run(&["default", "--lease", "2"]);
    let enqueue = || world.posse(&["enqueue", "--config", "posse.rb", "Act", r#"["await go"]"#]);
    enqueue().ok();
    world.await_ledger("start", 1);
    assert_mentions(&enqueue().err, &["deduplicated"]);
    outlast(&world, 5);
    world.write("go", "");
    world.await_ledger("finish", 2);
}

#[test]
fn a_running_jobs_lock_is_written_back_with_it() {
    let world = World::new();
    world.write("posse.rb", "posse['workers'] = { 'Act' => { 'deduplicate' => 'until_executed' } }");
    let _daemon = world.run(&["default"]);
    let enqueue = || world.posse(&["enqueue", "--config", "posse.rb", "Act", r#"["await go"]"#]);
    enqueue().ok();
    world.await_ledger("start", 1);
    world.redis.tell(&["FLUSHALL"]);
    until("the job to be held again", || world.redis.held() == 1);
    assert_mentions(&enqueue().err, &["deduplicated"]);
}

#[test]
fn a_due_job_that_middleware_stops_gives_up_its_lock() {
    let world = World::new();
    world.write("posse.rb", SETTINGS);
    world.write("initializer.rb", "Sidekiq.client_middleware { |chain| chain.add(Class.new { def call(*) = nil }) }");
    push(&world, "Late", "x", &["--in", "0.1"]).unwrap();
    let daemon = world.run(&["default"]);
    daemon.await_line("client middleware has stopped");
    until("the job to be let go", || world.redis.held() == 0);
    assert!(push(&world, "Late", "x", &[]).is_some());
}

#[test]
fn a_successor_has_nothing_of_the_last_run_under_posse_and_plain_sidekiq() {
    for is_posse in [true, false] {
        let world = world("ruby");
        assert!(push(&world, "Again", "x", &[]).is_some() && push(&world, "Again", "x", &[]).is_none());
        let last_run = json!({ "posse_started": true, "posse_crash": { "crashes": 1 }, "scheduled_at": 1.5 });
        let job = with(world.redis.jobs("queue:default").remove(0), last_run.clone());
        world.redis.tell(&["LSET", "queue:default", "0", &job.to_string()]);
        let note = "Class.new { def call(_, job, _) = (Ledger.note('seen', job: job); yield) }";
        let hook = format!("Sidekiq.server_middleware {{ |chain| chain.add({note}) }}");
        world.write("initializer.rb", std::fs::read_to_string(world.path("initializer.rb")).unwrap() + &hook);

        let _server = if is_posse { world.run(&["default"]) } else { world.sidekiq(&[]) };
        let successor = &world.await_ledger("seen", 2)[1]["job"];
        assert!(last_run.as_object().unwrap().keys().all(|key| successor[key].is_null()), "{successor}");
    }
}
