//! Sidekiq's API and Web UI, which must show held-back jobs as part of their queue.

use std::collections::BTreeSet;
use std::process::Stdio;

use crate::support::*;

const SETTINGS: &str = "posse['workers'] = { 'FairWorker' => { 'fair_by' => 'meta.user' } }";

fn gem() -> String {
    format!("require '{}'\n", source("clients/ruby/lib/posse.rb"))
}

/// A daemon that holds 370 jobs back: 250 in one lane, ten minutes old, and 120 in 40 lanes. Its queue is then paused,
/// and gets 10 more.
fn flood(world: &World) -> Daemon {
    world.write("posse.rb", SETTINGS);
    posse_text(world, "pause --class SlowWorker --class FairWorker");
    let aged = |job, seconds: f64| with(job, json!({ "enqueued_at": now() - seconds }));
    world.redis.push_all((0..250).map(|n| aged(job_of("SlowWorker", format!("slow-{n}"), &[]), 600.0)));
    let fair = |n| with(job_of("FairWorker", format!("fair-{n}"), &[]), json!({ "meta.user": n % 40 }));
    world.redis.push_all((0..120).map(|n| aged(fair(n), 5.0)));
    let daemon = world.run(&["default,other", "--config", "posse.rb"]);
    await_in_lanes(world, 370);
    posse_text(world, "pause --queue default");
    world.redis.push_all((0..10).map(|n| aged(act(&format!("queued-{n}"), &[]), 1.0)));
    daemon
}

const FIGURES: &str = "
    def figures
      queue, stats = Sidekiq::Queue.new, Sidekiq::Stats.new
      summary = stats.respond_to?(:queue_summaries) ? stats.queue_summaries.first : queue
      { sizes: [queue.size, stats.enqueued, stats.queues['default'], summary.size, queue.map(&:jid).uniq.size],
        minutes: [queue.latency, stats.default_queue_latency, summary.latency].map { |seconds| seconds.to_i / 600 * 10 },
        paused: [queue.paused?, summary.paused?, Sidekiq::Queue.new('other').paused?],
        found: queue.find_job('fair-77')&.klass }
    end
";

fn whole_flood() -> Value {
    json!({ "sizes": [380, 380, 380, 380, 380], "minutes": [10, 10, 10], "paused": [true, true, false], "found": "FairWorker" })
}

#[test]
fn a_job_counts_held_back_jobs_once_with_or_without_the_gem() {
    for (has_gem, ruby) in on_each_sidekiq([false, true]) {
        let world = World::on(&ruby);
        let looker = "class Looker < Noop; def perform = Ledger.note('saw', figures: figures); end";
        world.write("initializer.rb", if has_gem { gem() } else { String::new() } + FIGURES + looker);
        let _daemon = flood(&world);
        world.push(with(job_of("Looker", "look", &[]), json!({ "queue": "other" })));
        assert_eq!(world.await_ledger("saw", 1)[0]["figures"], whole_flood(), "{ruby}");
    }
}

#[test]
fn a_process_with_the_gem_lists_deletes_and_clears_held_back_jobs() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let _daemon = flood(&world);
        let with_gem = |script: &str| world.ruby(&[&gem(), FIGURES, script].concat());
        assert_eq!(with_gem("figures"), whole_flood(), "{ruby}");

        let delete_even = "Sidekiq::Queue.new.count { |job| job.jid[/\\d+/].to_i.even? && job.delete }";
        assert_eq!(with_gem(delete_even), 190);
        let by_value = "job = Sidekiq::Queue.new.find_job('fair-1')
            Array.new(2) { Sidekiq::JobRecord.new(job.value, 'default').delete }";
        assert_eq!(with_gem(by_value), json!([true, false]));
        let queue = &posse_json(&world, "status")["queues"][0];
        assert_eq!((&queue["size"], &queue["waiting"]), (&json!(5), &json!(184)));
        let slow = Vec::from_iter((1..250).step_by(2).map(|n| format!("slow-{n}")));
        assert_eq!(world.redis.jids(&waitlist_of("SlowWorker")), slow);

        assert_eq!(
            with_gem("Sidekiq::Queue.new.clear; Sidekiq::Queue.new.then { |q| [q.size, q.latency.to_i] }"),
            json!([0, 0])
        );
        posse_text(&world, "resume --all");
        world.push(job_of("FairWorker", "later", &[]));
        world.await_ledger("finish", 1);
        assert_eq!((world.jids("start"), world.redis.keys("posse:2:lane:*")), (vec!["later".into()], vec![]));
    }
}

#[test]
fn a_queue_that_sidekiq_has_forgotten_is_listed_while_it_has_held_back_jobs() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let _daemon = flood(&world);
        world.ruby("Sidekiq::Queue.new.clear");
        let script = "[Sidekiq::Queue.all.map(&:name), figures[:sizes]]";
        assert_eq!(world.ruby(&[&gem(), FIGURES, script].concat()), json!([["default"], [370, 370, 370, 370, 370]]));
    }
}

#[test]
fn patches_of_either_kind_work_before_and_after_the_gem_and_so_does_a_process_without_redis() {
    let patches = |tag: &str| {
        format!(
            "require 'sidekiq/api'
            class Sidekiq::Queue
              alias_method :size_before_{tag}, :size
              def size = size_before_{tag} + 1000
            end
            Sidekiq::Queue.prepend(Module.new {{ def latency = super + 10_000 }})\n"
        )
    };
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let _daemon = flood(&world);
        let script = "Sidekiq::Queue.new.then { |queue| [queue.size, queue.latency.to_i / 600] }";
        assert_eq!(world.ruby(&[&patches("a"), &gem(), &patches("b"), script].concat()), json!([2380, 34]), "{ruby}");
        let without_redis = "def Sidekiq.redis = raise(IOError); Sidekiq::Queue.new.paused?";
        assert_eq!(world.ruby(&[&gem(), without_redis].concat()), false);
    }
}

#[test]
fn clearing_a_queue_that_is_being_sorted_leaves_no_job() {
    let world = World::new();
    world.write("posse.rb", SETTINGS);
    posse_text(&world, "pause --class FairWorker");
    world.redis.push_all((0..100_000).map(|n| with(job_of("FairWorker", n, &[]), json!({ "meta.user": n }))));
    let clear = "queue = Sidekiq::Queue.new
        Ledger.note('waiting')
        sleep 0.001 while Sidekiq.redis { |redis| redis.llen('queue:default') } > 99_000
        Sidekiq.redis { |redis| redis.llen('queue:default') }.tap { queue.clear }";
    let mut command = world.command("ruby");
    command.args([
        "-r",
        &source("tests/apps/act.rb"),
        "-e",
        &format!("{}Ledger.note('cleared', left: ({clear}))", gem()),
    ]);
    let _clearer = world.spawn(&mut command);
    world.await_ledger("waiting", 1);
    let mut daemon = world.run(&["default", "--config", "posse.rb"]);
    assert_ne!(world.await_ledger("cleared", 1)[0]["left"], 0, "the sort was over too soon");
    daemon.stop();
    assert_eq!(listed(&world, ""), "");
}

#[test]
fn the_gem_runs_no_script_where_posse_holds_nothing_back() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.redis.push_all((0..120).map(|n| with(act(&n.to_string(), &[]), json!({ "enqueued_at": now() - 600.0 }))));
        let script =
            [FIGURES, "[figures, Sidekiq::Queue.new('empty').latency.inspect, Sidekiq::Queue.new.map(&:jid)]"].concat();
        assert_eq!(world.ruby(&[gem(), script.clone()].concat()), world.ruby(&script));
        world.ruby(&[&gem(), "Sidekiq::Queue.new.then { |queue| queue.first.delete && queue.clear }"].concat());
        assert!(!world.redis.ask::<String>(&["INFO", "commandstats"]).contains("cmdstat_eval"));
    }
}

#[test]
fn the_web_ui_pages_through_held_back_jobs_and_deletes_them() {
    for (ruby, _) in sidekiqs() {
        let (world, port) = (World::on(&ruby), free_port());
        let _daemon = flood(&world);
        let mut web = world.command(&ruby);
        web.args(["-r", &source("clients/ruby/lib/posse.rb"), &source("tests/apps/web.rb"), &port.to_string()]);
        let _web = world.spawn(web.stderr(Stdio::null()));
        until("the Web UI", || try_http(port, "GET", "/", "").is_some());

        let jids_on = |query: String| {
            let page = try_http(port, "GET", &format!("/queues/default?count=70&{query}"), "").unwrap().1;
            Vec::from_iter(page.split("<tr title=\"").skip(1).map(|row| row[..row.find('"').unwrap()].to_owned()))
        };
        let newest_first = Vec::from_iter((1..=7).flat_map(|page| jids_on(format!("page={page}"))));
        assert_eq!((newest_first.len(), BTreeSet::from_iter(&newest_first).len()), (380, 380), "{ruby}");
        assert_eq!(newest_first[0], "queued-9");
        let oldest_first = (1..=7).flat_map(|page| jids_on(format!("page={page}&direction=asc")));
        assert!(oldest_first.eq(newest_first.iter().rev().cloned()));

        let browser = Browser::open(&world);
        browser.visit(&format!("http://127.0.0.1:{port}/queues/default?page=2"));
        browser.click("table [name=delete]");
        await_in_lanes(&world, 369);
        assert_mentions(&browser.visit(&format!("http://127.0.0.1:{port}/queues")), &["379", "Paused"]);
        browser.click("table [name=delete]");
        await_in_lanes(&world, 0);
    }
}
