//! A job stays one job, however the app pushes it again. `tests/apps/continuing.rb` has a class for each way.

use std::collections::BTreeSet;

use crate::support::*;

/// These continue by themselves, and the others at a crash or a stop.
const WILLING: [&str; 8] =
    ["Retry", "PutOff", "PutOffAnew", "Rescued", "RetryOn", "RetryJob", "JobIteration", "Continuation"];

/// One job of a way, which is the only member of its batch.
struct Member {
    way: &'static str,
    name: String,
    is_cancelled: bool,
    jid: String,
    bid: String,
}

struct App {
    world: World,
    padding: usize,
}

impl App {
    fn new(ruby: &str, is_compressed: bool) -> Self {
        let world = shop(ruby);
        let ways = source("tests/apps/continuing.rb");
        world.write(
            "config/initializers/ways.rb",
            format!("Rails.application.config.after_initialize {{ require '{ways}' }}"),
        );
        Self { world, padding: if is_compressed { 10_000 } else { 0 } }
    }

    fn run(&self, settings: &str) -> Daemon {
        run_under(
            &self.world,
            settings,
            &["default", "-r", ".", "-e", "production", "-c", "30", "-t", "1", "--lease", "6"],
        )
    }

    /// Pushes two jobs of each way: one to keep, and one to cancel.
    fn push(&self, ways: &[&'static str]) -> Vec<Member> {
        let wanted = Vec::from_iter(
            ways.iter().flat_map(|way| [(*way, format!("{way}-kept")), (way, format!("{way}-cancelled"))]),
        );
        let script = format!("{}.map {{ |way, name| Ways.push_in_batch(way, name, {}) }}", json!(wanted), self.padding);
        let pushed = console(&self.world, &script);
        let member = |((way, name), pushed): ((_, String), &Value)| Member {
            way,
            is_cancelled: name.ends_with("cancelled"),
            name,
            jid: pushed["jid"].as_str().unwrap().into(),
            bid: pushed["bid"].as_str().unwrap().into(),
        };
        wanted.into_iter().zip(pushed.as_array().unwrap()).map(member).collect()
    }

    /// Pushes a twin of each job, and gives the names of those that were accepted.
    fn accepted_twins(&self, members: &[Member], afterwards: &str) -> Value {
        let twins = json!(Vec::from_iter(members.iter().map(|member| (member.way, &member.name))));
        let push = format!("{twins}.select {{ |way, name| Ways.push(way, name, {}) }}.map(&:last)", self.padding);
        console(&self.world, &format!("{push}.tap {{ {afterwards} }}"))
    }

    fn pause(&self, ways: &[&str]) {
        for way in ways {
            posse_text(&self.world, &format!("pause --class Ways::{way}"));
        }
    }

    fn names(&self, part: &str) -> Vec<String> {
        let mut names =
            Vec::from_iter(self.world.ledger(part).iter().map(|entry| entry["name"].as_str().unwrap().to_owned()));
        names.sort();
        names
    }

    /// Each batch's total, and how many of its members have succeeded, are pending, are dead or were cancelled.
    fn batches(&self, members: &[Member]) -> Vec<(String, [u64; 5])> {
        let all = posse_json(&self.world, "batches list");
        let counts = |member: &Member| {
            let batch = all.as_array().unwrap().iter().find(|batch| batch["bid"] == member.bid).unwrap();
            ["total", "succeeded", "pending", "dead", "cancelled"].map(|name| batch[name].as_u64().unwrap())
        };
        members.iter().map(|member| (member.name.clone(), counts(member))).collect()
    }
}

/// Settings under which the jobs of these ways expire, and their tenant has a limit.
fn settings(ways: &[&str], key_path: &str, expires_in: f64, limit: usize) -> String {
    let classes = Vec::from_iter(ways.iter().map(|way| format!("'Ways::{way}' => {{ 'expires_in' => {expires_in} }}")));
    format!(
        "posse['workers'] = {{ {} }}
         posse['queues'] = {{ 'default' => {{ 'fair_by' => '{key_path}', 'concurrency_limit_per_key' => {limit} }} }}",
        classes.join(", ")
    )
}

fn cross(is_compressed: bool, key_path: &str) {
    for (ruby, major) in sidekiqs() {
        let app = App::new(&ruby, is_compressed);
        let world = &app.world;
        world.expect_errors(&[KILLED, "Error performing", "Retrying Ways"]);
        let others = Vec::from_iter(WILLING.into_iter().chain(["Stop"]).chain((major >= 7).then_some("Iteration")));
        let ways = [&["Crash"], &others[..]].concat();

        // Every job takes its first part. Its class is then paused, so that whatever continues it must wait.
        let mut members = app.push(&["Crash"]);
        let mut daemon = app.run(&settings(&ways, key_path, 3600.0, 100));
        world.await_ledger("first", members.len());
        app.pause(&["Crash"]);
        signal(daemon.runner(), Signal::KILL);
        members.extend(app.push(&others));
        world.await_ledger("first", members.len());
        assert_eq!(daemon.await_line(": start")["compressed"] == true, is_compressed);
        app.pause(&others);
        world.write("go", "");
        until("the willing jobs to end", || {
            let ends =
                daemon.lines().into_iter().filter(|line| line["job_status"] == "done" || line["job_status"] == "fail");
            ends.count() == 2 * WILLING.len()
        });
        daemon.stop();

        let failures = daemon.lines().into_iter().filter(|line| line["job_status"] == "fail");
        assert_eq!(Vec::from_iter(failures.map(|line| line["class"].clone())), ["Ways::Retry"; 2], "Sidekiq {major}");
        assert_eq!(world.redis.ask::<u64>(&["GET", "stat:failed"]), 2);
        let open = Vec::from_iter(members.iter().map(|member| (member.name.clone(), [1, 0, 1, 0, 0])));
        assert_eq!(app.batches(&members), open, "Sidekiq {major}");
        let cancelled = Vec::from_iter(members.iter().filter(|member| member.is_cancelled).map(|member| &member.jid));
        assert_eq!(app.accepted_twins(&members, &format!("Posse.cancel({})", json!(cancelled))), json!([]));

        // A job that had not started would expire now. Another job of the same tenant has the tenant's only slot.
        let daemon = app.run(&settings(&ways, key_path, 0.001, 1));
        let rival = json!({ "class": "Ways::Rival", "args": ["acme"], "meta.user": "acme" });
        world.push(with(act("rival", &[]), rival));
        world.await_ledger("rival", 1);
        posse_text(world, "resume --all");
        world.redis.hurry_retries();
        until("every job to wait for the slot", || {
            ["schedule", "retry", "queue:default"].iter().all(|key| world.redis.size(key) == 0)
                && world.redis.held() == 1
        });
        outlast(world, 1);
        assert_eq!(app.names("second"), [""; 0], "Sidekiq {major}");

        world.write("leave", "");
        let ending = |member: &Member| if member.is_cancelled { [1, 0, 0, 0, 1] } else { [1, 1, 0, 0, 0] };
        let ended = Vec::from_iter(members.iter().map(|member| (member.name.clone(), ending(member))));
        until("every batch to end", || app.batches(&members).iter().all(|(_, [_, _, pending, ..])| *pending == 0));
        assert_eq!(app.batches(&members), ended, "Sidekiq {major}");
        let kept =
            BTreeSet::from_iter(members.iter().filter(|member| !member.is_cancelled).map(|member| member.name.clone()));
        assert_eq!(app.names("second"), Vec::from_iter(kept));
        assert_eq!((daemon.saying(": expired").len(), world.redis.keys("posse:1:unique:*").len()), (0, 0));
    }
}

#[test]
fn every_way_of_continuing_keeps_a_jobs_batch_lock_start_id_tenant_and_limit() {
    cross(false, "meta.user");
}

#[test]
fn every_way_of_continuing_keeps_the_same_with_compressed_arguments() {
    cross(true, "args.0");
}

#[test]
fn the_gem_keeps_a_continued_jobs_batch_and_lock_under_plain_sidekiq() {
    for (ruby, _) in sidekiqs() {
        let app = App::new(&ruby, true);
        let world = &app.world;
        let members = app.push(&WILLING);
        world.write("go", "");
        world.write("hold", "");
        let _server = world.sidekiq(&["-r", ".", "-e", "production", "-c", "20"]);
        world.await_ledger("first", members.len());
        until("every job to be in its second part", || {
            world.redis.hurry_retries();
            world.ledger("second").len() == members.len()
        });
        assert!(app.batches(&members).iter().all(|(_, counts)| *counts == [1, 0, 1, 0, 0]));
        assert_eq!(app.accepted_twins(&members, ""), json!([]));

        std::fs::remove_file(world.path("hold")).unwrap();
        until("every batch to succeed", || app.batches(&members).iter().all(|(_, counts)| *counts == [1, 1, 0, 0, 0]));
        until("the locks to be released", || world.redis.keys("posse:1:unique:*").is_empty());
    }
}

#[test]
fn a_continuation_does_not_get_the_bid_of_another_gems_batch() {
    let world = World::new();
    let again = "Sidekiq::Client.push('class' => 'Act', 'args' => [], 'jid' => jid, 'queue' => 'later')";
    world.write("initializer.rb", format!("Act.define_method(:do_again) {{ {again} }}"));
    let ours = "0123456789abcdef01234567";
    world.redis.push_all([ours, "x7Fq_kZ3aB9wLg"].map(|bid| with(act(bid, &["again"]), json!({ "bid": bid }))));
    let _daemon = world.run(&["default", "-c", "1"]);
    world.redis.await_size("queue:later", 2);
    assert_eq!(
        Vec::from_iter(world.redis.jobs("queue:later").iter().map(|job| job["bid"].clone())),
        [json!(ours), json!(null)]
    );
}

#[test]
fn a_cancelled_job_that_asks_its_adapter_whether_to_stop_stops_by_itself() {
    let Some(ruby) = sidekiq_8() else { return };
    let world = shop(&ruby);
    world.write(
        "app/jobs/stepping_job.rb",
        "class SteppingJob < ActiveJob::Base
           def perform = Ledger.note('start').then { sleep 0.01 until queue_adapter.stopping? }.then { Ledger.note('asked'); retry_job }
         end",
    );
    let jid = console(&world, "SteppingJob.perform_later.provider_job_id");
    let _daemon = world.run(&["-r", ".", "-e", "production"]);
    world.await_ledger("start", 1);
    assert_eq!(posse_json(&world, &format!("cancel {}", jid.as_str().unwrap()))["stopped"], 1);
    assert_eq!((world.ledger("asked").len(), listed(&world, "")), (1, String::new()));
}
