//! Cancelling and expiry.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use crate::support::*;

fn statuses(daemon: &Daemon, jid: &str) -> Vec<String> {
    let lines = daemon.lines().into_iter().filter(|line| line["jid"] == jid);
    lines.filter_map(|line| Some(line["job_status"].as_str()?.to_owned())).collect()
}

fn await_last(daemon: &Daemon, jid: &str, status: &str) {
    until(&format!("{jid} to be {status}"), || statuses(daemon, jid).last().is_some_and(|last| last == status));
}

fn assert_gone(world: &World) {
    until("the pools to be empty", || world.redis.held() == 0);
    assert_eq!(listed(world, ""), "");
}

#[test]
fn a_sleeping_job_is_stopped_with_its_lock_and_slot_while_its_neighbours_go_on() {
    for (ruby, _) in sidekiqs() {
        let (world, port) = (World::on(&ruby), free_port());
        let options = "'concurrency_limit' => 1, 'deduplicate' => 'until_executed'";
        world.write("posse.rb", format!("posse['workers'] = {{ 'SlowWorker' => {{ {options} }} }}"));
        world.write(
            "initializer.rb",
            "Sidekiq.configure_server { |config| config.error_handlers << ->(*) { Ledger.note('error') } }",
        );
        let daemon = world.run(&["default", "--config", "posse.rb", "--metrics-address", &port.to_string()]);
        let enqueue = || {
            world.posse(&["enqueue", "--config", "posse.rb", "--queue", "default", "SlowWorker", r#"["ensure"]"#]).ok()
        };
        let jid = enqueue().trim().to_owned();
        world.push(act("neighbour", &["await go"]));
        world.await_ledger("start", 2);

        assert_mentions(&posse_text(&world, &format!("cancel {jid}")), &["Cancelled 1 job: 1 running"]);
        assert_eq!(world.jids("ensure"), [jid.as_str()]);
        await_last(&daemon, &jid, "cancelled");
        world.write("go", "");
        assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "neighbour");
        assert_gone(&world);
        until("it to be counted", || total(&scrape(port), "posse_jobs_cancelled_total", &["SlowWorker"]) == 1.0);
        assert!(world.ledger("error").is_empty());

        let twin = enqueue().trim().to_owned();
        assert_eq!(world.await_ledger("start", 3)[2]["jid"], twin.as_str());
        posse_text(&world, &format!("cancel {twin}"));
    }
}

#[test]
fn one_that_rescues_everything_ends_with_its_runner_and_a_neighbour_is_not_blamed() {
    let world = World::new();
    world.expect_errors(&["stuck", "has not stopped"]);
    let daemon = world.run(&["default", "-t", "1"]);
    world.redis.push_all([act("stubborn", &["stubborn"]), act("neighbour", &["await go"])]);
    world.await_ledger("start", 2);
    assert_eq!(posse_json(&world, "cancel stubborn")["stopped"], 1);
    await_last(&daemon, "stubborn", "cancelled");
    world.write("go", "");
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "neighbour");
    assert_gone(&world);
    assert_eq!(world.jids("start").iter().filter(|jid| *jid == "stubborn").count(), 1);
}

#[test]
fn it_does_not_come_back_if_its_host_dies_meanwhile() {
    let world = World::new();
    let first = world.run(&["default", "--lease", "2"]);
    world.push(act("doomed", &["stubborn"]));
    world.await_ledger("start", 1);
    world.posse(&["cancel", "doomed", "--wait", "0.1"]).refused(&["have not stopped yet, and stay cancelled: doomed"]);
    kill_together([first.pid(), first.pool(), first.runner()]);
    let second = world.run(&["default", "--lease", "2"]);
    await_last(&second, "doomed", "cancelled");
    assert_gone(&world);
    assert_eq!(world.ledger("start").len(), 1);
}

#[test]
fn a_filter_finds_jobs_in_every_place_and_asks_first() {
    let world = World::new();
    world.write(
        "posse.rb",
        "posse['workers'] = { 'BadWorker' => { 'fair_by' => 'args.0', 'concurrency_limit_per_key' => 1 } }",
    );
    let daemon = world.run(&["default", "--config", "posse.rb"]);
    world.redis.push_all((0..4).map(|number| job_of("BadWorker", number, &["await never"])));
    world.push(with(job_of("BadWorker", "queued", &[]), json!({ "queue": "unheard" })));
    for set in ["schedule", "retry", "dead"] {
        world.redis.tell(&["ZADD", set, "9e9", &job_of("BadWorker", set, &[]).to_string()]);
    }
    world.redis.tell(&["ZADD", "schedule", "9e9", &act("innocent", &[]).to_string()]);
    world.await_ledger("start", 1);

    assert_mentions(&posse_text(&world, "cancel --class BadWorker --dry-run"), &["Would cancel 7 jobs"]);
    world.posse(&["cancel", "--class", "BadWorker"]).refused(&["Really cancel 7 jobs?", "nothing was changed"]);
    world.posse(&["cancel"]).refused(&["name a jid"]);
    world.posse(&["cancel", "unknown"]).refused(&["match no job", "within 30 days"]);
    let outcome = posse_json(&world, "cancel --class BadWorker --yes");
    assert_eq!(outcome["removed"].as_u64().unwrap() + outcome["stopped"].as_u64().unwrap(), 7);
    assert_eq!(listed(&world, ""), "innocent dead");
    ["0", "3", "queued", "schedule", "retry"].iter().for_each(|jid| await_last(&daemon, jid, "cancelled"));
    assert!(world.redis.keys("posse:2:lane*").is_empty());

    // A job that was nowhere to be found is dropped when it comes, and a dead one can still be retried.
    world.push(act("unknown", &[]));
    await_last(&daemon, "unknown", "cancelled");
    let buried = act("buried", &[]).to_string();
    world.redis.tell(&["ZADD", "dead", &now().to_string(), &buried]);
    assert!(!world.posse(&["cancel", "buried"]).refused(&["match no job"]).contains("30 days"));
    assert!(world.redis.keys("posse:2:cancel:buried").is_empty());
}

#[test]
fn iterable_jobs_rust_workers_and_commands_stop_by_themselves() {
    const ITERABLE: &str = "class Endless
          include Sidekiq::IterableJob
          def build_enumerator(*, cursor:) = (0..).lazy.map { |number| [number, number] }.then { |all| Enumerator.new { |out| all.each { |pair| out.yield(*pair) } } }
          def each_iteration(number) = (Ledger.note('start', jid: jid) if number.zero?).then { sleep 0.01 }
          def on_stop = Ledger.note('stop')
        end";
    for (ruby, _) in sidekiqs().into_iter().filter(|(_, major)| *major >= 7) {
        let world = World::on(&ruby);
        world.write("initializer.rb", ITERABLE);
        world.write("posse.rb", "posse['workers'] = { 'Nap' => { 'command' => ['sleep', '600'] } }");
        let app = source("tests/apps/act.rb");
        let daemon = world
            .spawn(&mut rusty(&world, &["run", "default", "--config", "posse.rb", "-r", &app, "--ruby", &ruby]))
            .ready();
        let crab = |jid, task| with(job_of("Crab::RustyWorker", jid, &[]), json!({ "args": [task, 0] }));
        world.redis.push_all([
            job_of("Endless", "iterable", &[]),
            job_of("Nap", "command", &[]),
            crab("victim", "wait"),
        ]);
        world.await_ledger("start", 1);
        ["command", "victim"].iter().for_each(|jid| await_last(&daemon, jid, "start"));

        world.push(crab("canceller", "cancel"));
        assert_eq!(posse_json(&world, "cancel iterable command")["finished"], 0);
        ["iterable", "command", "victim"].iter().for_each(|jid| await_last(&daemon, jid, "cancelled"));
        assert_eq!((world.ledger("stop").len(), daemon.saying("has not stopped").len()), (1, 0));
        assert_gone(&world);
    }
}

#[test]
fn the_gem_cancels_a_job_that_is_not_due_yet_and_no_job_that_only_mentions_it() {
    let world = World::new();
    let daemon = world.run(&["default"]);
    world.ruby(&format!("require '{}'; Posse.cancel('later')", source("clients/ruby/lib/posse.rb")));
    world.push(with(act("other", &[]), json!({ "args": [{ "jid": "later" }] })));
    world.redis.tell(&["ZADD", "schedule", "1", &act("later", &[]).to_string()]);
    await_last(&daemon, "later", "cancelled");
    assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "other");
    assert_eq!(world.jids("start"), ["other"]);
}

#[test]
fn a_job_expires_only_if_it_has_not_started_and_a_scheduled_one_counts_from_when_it_is_due() {
    for middleware in [
        "",
        "Sidekiq.configure_server { |config| config.client_middleware { |chain| chain.add(Class.new { def call(*) = yield }) } }",
    ] {
        let (world, port) = (World::new(), free_port());
        world.write("initializer.rb", middleware);
        world.write("posse.rb", "posse['workers'] = { 'StaleWorker' => { 'expires_in' => '10m' } }");
        let aged = |class, jid, age: f64| {
            with(job_of(class, jid, &[]), json!({ "created_at": now() - 9000.0, "enqueued_at": now() - age }))
        };
        world.redis.push_all([
            aged("StaleWorker", "old", 700.0),
            aged("StaleWorker", "young", 400.0),
            with(aged("StaleWorker", "retried", 700.0), json!({ "retry_count": 0 })),
            with(aged("Act", "own", 70.0), json!({ "expires_in": 60 })),
        ]);
        for (jid, late) in [("overdue", 700.0), ("due", 1.0)] {
            world.redis.tell(&[
                "ZADD",
                "schedule",
                &(now() - late).to_string(),
                &aged("StaleWorker", jid, 9000.0).to_string(),
            ]);
        }
        let daemon = world.run(&["default", "--config", "posse.rb", "--metrics-address", &port.to_string()]);
        ["old", "own", "overdue"].iter().for_each(|jid| await_last(&daemon, jid, "expired"));
        ["young", "retried", "due"].iter().for_each(|jid| await_last(&daemon, jid, "done"));
        until("them to be counted", || total(&scrape(port), "posse_jobs_expired_total", &[]) == 3.0);
        assert_gone(&world);
    }
}

#[test]
fn a_job_that_a_stop_cuts_short_does_not_expire() {
    let world = World::new();
    let mut daemon = world.run(&["default", "-t", "0"]);
    let deadline = now() + 3.0;
    world.push(with(act("long", &["await go"]), json!({ "expires_at": deadline })));
    world.await_ledger("start", 1);
    until("its deadline to pass", || now() > deadline);
    daemon.stop();
    world.write("go", "");
    let _daemon = world.run(&["default"]);
    world.await_ledger("finish", 1);
}

#[test]
fn active_job_does_not_retry_a_cancelled_job_under_a_new_jid() {
    let world = shop("ruby");
    let fail = "Ledger.note('start', jid: provider_job_id); sleep 0.01 until Posse::Host::Execution.current.cancellation; raise 'no'";
    world.write(
        "app/jobs/flaky_job.rb",
        format!("class FlakyJob < ActiveJob::Base; retry_on StandardError, wait: 600; def perform; {fail}; end; end"),
    );
    world.expect_errors(&["FlakyJob"]);
    console(&world, "FlakyJob.perform_later.job_id");
    let _daemon = world.run(&["-r", ".", "-e", "production"]);
    let jid = world.await_ledger("start", 1)[0]["jid"].as_str().unwrap().to_owned();
    assert_eq!(posse_json(&world, &format!("cancel {jid}"))["stopped"], 1);
    assert_gone(&world);
}

#[test]
fn jobs_that_got_away_after_they_were_counted_are_reported() {
    let world = World::new();
    world.redis.push_all((0..1500).map(|number| act(&number.to_string(), &[])));
    let mut command = world.command(POSSE);
    command.args(["cancel", "--class", "Act"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut cancel = command.stderr(File::create(world.path("errors")).unwrap()).spawn().unwrap();
    let errors = || std::fs::read_to_string(world.path("errors")).unwrap();
    until("the question", || errors().contains("Really cancel 1500 jobs?"));
    world.redis.tell(&["RPOP", "queue:default", "300"]);
    cancel.stdin.take().unwrap().write_all(b"y\n").unwrap();
    let out = String::from_utf8(cancel.wait_with_output().unwrap().stdout).unwrap();
    assert_mentions(&out, &["Cancelled 1,200 jobs: 0 running and 1,200 waiting."]);
    assert_mentions(&errors(), &["300 jobs that matched", "posse pause"]);
}
