//! The app's own records stay right when Posse ends or holds back a job.

use crate::support::*;

const HOOKS: &str = "Posse.on(:cancelled, :deleted, :expired, :deduplicated, :waiting) do |job, outcome|
      Ledger.note(outcome.to_s, jid: job['jid'], args: job['args'])
      sleep 0.01 while File.exist?(\"hold-#{job['jid']}\")
      raise 'the hook is broken' if job['jid'] == 'broken'
    end if Sidekiq.server?";

fn sorted_jids(world: &World, event: &str, count: usize) -> Vec<String> {
    world.await_ledger(event, count);
    let mut jids = world.jids(event);
    jids.sort();
    jids.dedup();
    jids
}

#[test]
fn a_hook_hears_of_every_job_that_posse_ends_or_holds_back() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("initializer.rb", HOOKS);
        posse_text(&world, "pause --class HeldWorker");
        posse_text(&world, "pause --queue paused");
        let daemon = world.run(&["default,paused"]);
        until("the runner to announce its hooks", || !world.redis.keys("posse:3:hooks").is_empty());

        let unique = json!({ "digest": "0".repeat(64), "until": "executed", "ttl": 600, "including_scheduled": false,
            "reschedule_once": false });
        let compressed = world.ruby("[Zlib::Deflate.deflate('[\"inflated\"]')].pack('m0')");
        world.redis.push_all([
            act("running", &["await never"]),
            job_of("HeldWorker", "held", &[]),
            with(act("paused", &[]), json!({ "queue": "paused" })),
            with(act("broken", &[]), json!({ "expires_at": 1 })),
            with(act("late", &[]), json!({ "expires_at": 1, "compressed": true, "args": [compressed] })),
        ]);
        world.redis.tell(&["HSET", &format!("posse:1:unique:{}", "0".repeat(64)), "jid", "other"]);
        world.redis.tell(&[
            "ZADD",
            "schedule",
            "1",
            &with(act("twin", &[]), json!({ "posse_unique": unique })).to_string(),
        ]);
        world.redis.tell(&["ZADD", "retry", "4102441200", &act("retrying", &[]).to_string()]);
        world.await_ledger("start", 1);
        // A waiting job is reported again and again.
        assert_eq!(sorted_jids(&world, "waiting", 4), ["held", "paused"]);
        posse_text(&world, "cancel running held");
        posse_text(&world, "jobs delete retry --yes");

        assert_eq!(sorted_jids(&world, "cancelled", 2), ["held", "running"]);
        assert_eq!(sorted_jids(&world, "deleted", 1), ["retrying"]);
        assert_eq!(sorted_jids(&world, "deduplicated", 1), ["twin"]);
        assert_eq!(sorted_jids(&world, "expired", 2), ["broken", "late"]);
        assert_eq!(world.ledger("expired")[1]["args"], json!(["inflated"]));
        daemon.await_line("the hook is broken");
        until("the reports to be gone", || world.redis.keys("posse:3:report*").is_empty());
    }
}

#[test]
fn a_report_outlasts_a_crash_in_its_hook_and_a_time_with_no_daemon() {
    let world = World::new();
    world.write("initializer.rb", HOOKS);
    world.write("hold-first", "");
    let daemon = world.run(&["default", "--lease", "2"]);
    until("the runner to announce its hooks", || !world.redis.keys("posse:3:hooks").is_empty());
    world.push(with(act("first", &[]), json!({ "expires_at": 1 })));
    world.await_ledger("expired", 1);
    kill_together([daemon.pid(), daemon.pool(), daemon.runner()]);

    std::fs::remove_file(world.path("hold-first")).unwrap();
    world.redis.push_all((0..50).map(|number| act(&number.to_string(), &[])));
    posse_text(&world, "jobs delete default --yes");
    let _daemon = world.run(&["default"]);
    assert_eq!(sorted_jids(&world, "deleted", 50).len(), 50);
    assert_eq!(world.jids("expired"), ["first", "first"]);
}

#[test]
fn a_runner_that_stops_finishes_its_hook_and_leaves_the_rest_to_the_next() {
    let world = World::new();
    world.write(
        "initializer.rb",
        format!("{HOOKS}; Sidekiq.configure_server {{ |it| it.on(:shutdown) {{ File.delete('hold-b') }} }}"),
    );
    world.write("hold-b", "");
    let mut daemon = world.run(&["default"]);
    world.redis.push_all(["a", "b", "c"].map(|jid| with(act(jid, &[]), json!({ "expires_at": 1 }))));
    world.await_ledger("expired", 2);
    daemon.stop();
    assert_eq!((world.jids("expired").len(), world.redis.size("posse:3:reports:default")), (2, 1));
    assert_eq!(world.redis.keys("posse:3:reader:*"), [""; 0]);
}

#[test]
fn an_app_without_hooks_gets_no_reports() {
    let world = World::new();
    let daemon = world.run(&["default"]);
    world.push(with(act("late", &[]), json!({ "expires_at": 1 })));
    world.push(with(act("unworked", &[]), json!({ "queue": "unworked" })));
    posse_text(&world, "cancel unworked --yes");
    daemon.await_line(": expired");
    until("the job to be settled", || world.redis.held() == 0);
    assert_eq!(world.redis.keys("posse:3:report*"), [""; 0]);
}

/// GitLab's methods, which keep its records in a Redis of its own. Here they only say that they were called.
const GITLAB: &str = "module Gitlab
      module SidekiqStatus
        def self.unset(jid) = Ledger.note('unset', jid: jid)
        def self.expire(jid, seconds) = Ledger.note('renewed', jid: jid, seconds: seconds)
      end
      module SidekiqMiddleware
        module DuplicateJobs
          DuplicateJob = Struct.new(:job, :queue) do
            def delete! = Ledger.note('unlocked', jid: job['jid'])
            private def get_cookie = { 'jid' => job['jid'] == 'later' ? 'another' : job['jid'] }
          end
        end
        module ConcurrencyLimit
          class ConcurrencyLimitService
            def self.untrack_pending_resumed_job(name) = Ledger.note('untracked', jid: name)
          end
        end
      end
    end";

fn recorded(class: &str, jid: &str, steps: &[&str]) -> Value {
    let keys = json!({ "status_expiration": 8, "idempotency_key": jid, "concurrency_limit_resume": true });
    with(job_of(class, jid, steps), keys)
}

#[test]
fn gitlabs_records_are_kept_through_its_own_methods() {
    let world = World::new();
    world.write("initializer.rb", GITLAB);
    posse_text(&world, "pause --class HeldWorker");
    let _daemon = world.run(&["default"]);
    world.redis.push_all([
        recorded("RunningWorker", "running", &["await never"]),
        // A job that has been in the buffer of GitLab's concurrency limit lacks this key.
        with(recorded("HeldWorker", "held", &[]), json!({ "idempotency_key": null })),
        with(recorded("LateWorker", "later", &[]), json!({ "expires_at": 1 })),
    ]);
    let renewed = &world.await_ledger("renewed", 1)[0];
    assert_eq!(json!([renewed["jid"], renewed["seconds"]]), json!(["held", 8]));
    world.await_ledger("start", 1);
    posse_text(&world, "cancel running held");
    until("the reports to be read", || {
        world.ledger("unset").len() == 3 && world.redis.keys("posse:3:report*").is_empty()
    });
    assert_eq!(sorted_jids(&world, "unlocked", 2), ["held", "running"]);
    assert_eq!(sorted_jids(&world, "untracked", 2), ["HeldWorker", "LateWorker"]);
}

#[test]
fn an_app_that_has_only_gitlabs_keys_has_them_kept_on_sidekiqs_redis() {
    let world = World::new();
    let [status, lock] = ["gitlab-sidekiq-status:a", "resque:gitlab:a:cookie:v2"];
    let _daemon = world.run(&["default"]);
    posse_text(&world, "pause --queue default");
    world.redis.tell(&["SET", status, "1", "EX", "600"]);
    world.redis.tell(&["SET", lock, "jid a"]);
    world.push(recorded("Act", "a", &[]));
    let left = || world.redis.ask::<i64>(&["PTTL", status]);
    until("the key to be renewed", || left() <= 8000);
    until("time to pass", || left() < 7000);
    until("the key to be renewed again", || left() > 7000);
    posse_text(&world, "cancel a");
    until("both keys to go", || world.redis.ask::<usize>(&["EXISTS", status, lock]) == 0);
}

#[test]
fn middleware_sees_a_job_whose_own_expiry_has_passed_and_the_job_does_not_run() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let middleware = "class Doorman
              def call(_, job, _)
                Ledger.note('seen', jid: job['jid'])
                raise 'too late' if job['jid'] == 'raising'
                Sidekiq::Client.push(job) if job['jid'] == 'again'
                yield
              end
            end
            Sidekiq.configure_server { |config| config.server_middleware { |chain| chain.add(Doorman) } }";
        world.write("initializer.rb", middleware);
        let daemon =
            run_under(&world, "posse['workers'] = { 'Chatty' => { 'expires_in' => 1 } }", &["default", "-c", "1"]);
        world.redis.push_all(["passed", "raising", "again"].map(|jid| with(act(jid, &[]), json!({ "expires_at": 1 }))));
        world.push(with(job_of("Chatty", "by-setting", &[]), json!({ "enqueued_at": 1 })));
        world.push(act("timely", &[]));
        world.await_ledger("finish", 1);
        daemon.await_nth(4, ": expired");
        assert_eq!(sorted_jids(&world, "seen", 4), ["again", "passed", "raising", "timely"]);
        assert_eq!((world.jids("start"), world.redis.size("retry")), (vec!["timely".to_owned()], 0));
    }
}

#[test]
fn a_cancellation_is_no_error_to_rails() {
    for (ruby, _) in sidekiqs().into_iter().filter(|(_, major)| *major >= 7) {
        let world = shop(&ruby);
        world.expect_errors(&["Error performing ShopJob"]);
        world.write(
            "config/initializers/errors.rb",
            "Rails.error.subscribe(Class.new { def report(error, **) = Ledger.note('reported', name: (error.cause || error).class.name) }.new)",
        );
        let jid = console(&world, "Order.create_table(1); ShopJob.perform_later('crowd').provider_job_id");
        let _daemon = world.run(&["-r", ".", "-e", "production"]);
        world.await_ledger("crowd", 1);
        posse_text(&world, &format!("cancel {}", jid.as_str().unwrap()));
        console(&world, "ShopJob.perform_later('broken'); nil");
        assert!(world.await_ledger("reported", 1).iter().all(|entry| entry["name"] == "RuntimeError"));
    }
}
