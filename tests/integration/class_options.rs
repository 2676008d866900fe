//! Jobs that Posse itself pushes or moves have the form that the app's Ruby would give them.

use crate::support::*;

const DOOMED: &str = "class Doomed < Act; sidekiq_options queue: :low, retry: 0, dead: false, custom: { a: 1 }; end";

fn options(job: &Value) -> Value {
    json!([job["queue"], job["retry"], job["dead"], job["custom"]])
}

#[test]
fn enqueue_takes_a_classs_options_from_the_app_or_from_a_daemons_record() {
    let world = World::new();
    world.write("initializer.rb", DOOMED);
    world.posse(&["enqueue", "-r", &source("tests/apps/act.rb"), "Doomed"]).ok();
    let _daemon = world.run(&["idle"]);
    until("the record", || !world.redis.keys("posse:2:app").is_empty());
    world.posse(&["enqueue", "Doomed"]).ok();
    Finished::of(world.command(POSSE).arg("enqueue"), br#"{"class":"Doomed","retry":5}"#).ok();
    let mut seen = Vec::from_iter(world.redis.jobs("queue:low").iter().map(options));
    seen.sort_by_key(Value::to_string);
    assert_eq!(seen, [0, 0, 5].map(|retry| json!(["low", retry, false, { "a": 1 }])));
}

#[test]
fn a_schedule_reads_symbols_and_keeps_a_classs_options() {
    let world = World::new();
    world.write("initializer.rb", DOOMED);
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
    world.write(
        "schedule.yml",
        "a:\n  cron: '* * * * * *'\n  class: Doomed\n  queue: :other\n  args:\n  - :full\n  - ':)'\n  - ':kept'",
    );
    let _daemon = world.run(&["idle", "--config", "posse.rb"]);
    let job = wait_for("a tick", || world.redis.jobs("queue:other").pop());
    assert_eq!(
        (options(&job), &job["args"]),
        (json!(["other", 0, false, { "a": 1 }]), &json!(["full", ":)", ":kept"]))
    );
}

#[test]
fn an_active_job_gets_its_wrapper_options_and_queue_prefix() {
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write("config/initializers/prefix.rb", "ActiveJob::Base.queue_name_prefix = 'shop'");
        world.write(
            "app/jobs/bill_job.rb",
            "class BillJob < ActiveJob::Base
               queue_as :low
               sidekiq_options retry: false
               def perform(from) = Ledger.note(from, queue: queue_name)
             end",
        );
        world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
        world.write("schedule.yml", "a: {cron: '* * * * * *', class: BillJob, queue: high, args: [tick]}");
        world.posse(&["enqueue", "--ruby", &ruby, "-e", "production", "BillJob", "[\"command\"]"]).ok();
        assert_eq!(world.redis.jobs("queue:shop_low")[0]["retry"], false);
        let _daemon = world.run(&["shop_low,shop_high", "-r", ".", "-e", "production", "--config", "posse.rb"]);
        let queues = ["command", "tick"].map(|from| world.await_ledger(from, 1)[0]["queue"].clone());
        assert_eq!(queues, ["shop_low", "shop_high"]);
    }
}

#[test]
fn timestamps_are_in_the_unit_of_the_apps_sidekiq() {
    for (ruby, major) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
        world.write("schedule.yml", "a: {cron: '* * * * * *', class: Act, queue: ticks}");
        world.redis.tell(&["ZADD", "schedule", "1", &with(act("due", &[]), json!({ "queue": "due" })).to_string()]);
        world.push(with(act("fails", &["raise"]), json!({ "retry_count": 9, "retry_queue": "again" })));
        world.write("initializer.rb", "class Look; def call(_, job, _) = Ledger.note('seen', job: job).then { yield }; end; Sidekiq.configure_server { |c| c.server_middleware.add(Look) }");
        let early = world.posse(&["enqueue", "Noop"]).ok();
        let _daemon = world.run(&["default", "--config", "posse.rb"]);
        let seen = world.await_ledger("seen", 2).into_iter().find(|seen| seen["job"]["jid"] == early.trim()).unwrap();
        assert_eq!(seen["job"]["enqueued_at"].is_u64(), major >= 8);
        world.redis.await_size("retry", 1);
        until("the record", || !world.redis.keys("posse:2:app").is_empty());
        world.posse(&["enqueue", "Act", "--queue", "pushed"]).ok();
        world.posse(&["jobs", "retry", "retry", "--yes"]).ok();
        for (queue, keys) in [
            ("due", &["created_at", "enqueued_at"][..]),
            ("ticks", &["created_at", "enqueued_at"]),
            ("pushed", &["created_at", "enqueued_at"]),
            ("again", &["enqueued_at", "failed_at", "retried_at"]),
        ] {
            let job = wait_for(queue, || world.redis.jobs(&format!("queue:{queue}")).pop());
            for time in keys.iter().map(|key| &job[key]) {
                let seconds = time.as_f64().unwrap() / if major >= 8 { 1000.0 } else { 1.0 };
                assert!(time.is_u64() == (major >= 8) && (now() - seconds).abs() < 600.0, "{job}");
            }
        }
    }
}
