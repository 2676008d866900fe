//! The app's own Sidekiq settings, and the gems that it uses.

use crate::support::*;

fn in_queue(queue: &str, steps: &[&str]) -> Value {
    with(act(queue, steps), json!({ "queue": queue }))
}

#[test]
fn without_groups_sidekiq_yml_gives_the_queues_their_order_and_the_capsules() {
    for (ruby, major) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("other.yml", "concurrency: <%= 2 - 1 %>\nqueues: [first, second]\ncapsules:\n  serial:\n    concurrency: 2\n    queues: [[a, 2], b]");
        world.redis.push_all((0..60).map(|n| in_queue(["second", "first"][n % 2], &[])));
        let _daemon = world.run(&["-C", "other.yml"]);
        world.await_ledger("finish", 60);
        assert!(world.jids("finish").is_sorted());
        let census = "Sidekiq::ProcessSet.new.map { |process| [process['queues'].sort, process['concurrency']] }";
        let pools =
            if major >= 7 { json!([[["a", "b", "first", "second"], 3]]) } else { json!([[["first", "second"], 1]]) };
        assert_eq!(world.ruby(census), pools);
    }
}

#[test]
fn sidekiqs_own_flags_work_and_without_any_queue_all_are_worked() {
    let world = World::new();
    let census =
        "Sidekiq::ProcessSet.new.map { |process| [process['queues'], process['concurrency'], process['tag']] }";
    for (arguments, expected) in [
        (&["-q", "a,2", "-q", "b", "-g", "shop"][..], json!([[["a", "b"], 20, "shop"]])),
        (&[], json!([[["default", "mailers"], 20, ""]])),
    ] {
        let mut daemon = world.run(arguments);
        assert_eq!(world.ruby(census), expected);
        daemon.stop();
    }
}

#[test]
fn the_apps_redis_reaches_the_pool_unless_it_conflicts() {
    for (ruby, major) in sidekiqs() {
        let world = World::on(&ruby);
        let theirs = Redis::start(&world.path("theirs"), &[]);
        let configure = |options: &str| {
            world.write(
                "initializer.rb",
                format!(
                    "Sidekiq.configure_server {{ |config| config.redis = {{ url: '{}'{options} }} }}",
                    theirs.url()
                ),
            )
        };
        configure("");
        theirs.push_all([act("job", &[])]);
        world.run(&["default"]).await_line("done");

        let refusal = Finished::of(&mut world.run_command(&["default", "--redis-url", &world.redis.url()]), b"");
        assert_eq!(refusal.code, Some(1));
        assert_mentions(&refusal.out, &["Posse was told to use", "theirs/redis.sock"]);
        configure(", namespace: 'shop'");
        let refusal = Finished::of(&mut world.run_command(&["default"]), b"");
        assert!(refusal.code == Some(1) && refusal.out.contains("namespace"), "Sidekiq {major}: {refusal:?}");
    }
}

#[test]
fn a_child_job_inherits_its_parents_context() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let context =
            json!({ "class": "Chatty", "correlation_id": "c1", "meta.user": "ann", "meta.caller_id": "Controller" });
        world.push(with(act("parent", &["enqueue log hello"]), context));
        let line = world.run(&["default"]).await_line("hello");
        let seen = ["class", "correlation_id", "meta.user", "meta.caller_id", "meta.root_caller_id"]
            .map(|name| line[name].clone());
        assert_eq!(seen, ["Act", "c1", "ann", "Chatty", "Controller"]);
    }
}

#[test]
fn a_crash_inside_client_middleware_loses_no_due_job() {
    let world = World::new();
    world.expect_errors(&[KILLED]);
    world.write(
        "initializer.rb",
        "class Slow; def call(*) = Ledger.note('client').then { sleep 0.01 until File.exist?('go'); yield }; end; Sidekiq.client_middleware.add(Slow)",
    );
    world.redis.pipe(0..120, |pipeline, n| _ = pipeline.zadd("retry", act(&n.to_string(), &[]).to_string(), 1));
    let daemon = world.run(&["default"]);
    for (round, victim) in [Daemon::runner, Daemon::pool].into_iter().enumerate() {
        world.await_ledger("client", round + 1);
        daemon.await_nth(round + 1, "runner ready");
        signal(victim(&daemon), Signal::KILL);
    }
    world.await_ledger("client", 3);
    world.write("go", "");
    world.await_ledger("finish", 120);
    assert_eq!(std::collections::BTreeSet::from_iter(world.jids("finish")).len(), 120);
}

#[test]
fn sentry_hears_of_a_failure() {
    let world = World::new();
    world.write(
        "initializer.rb",
        r#"require "sentry-sidekiq"
           Sentry.init do |config|
             config.dsn = "http://key@127.0.0.1:1/1"
             config.background_worker_threads = 0
             config.before_send = ->(event, hint) { Ledger.note("sentry", error: hint[:exception].message, name: event.transaction).then { nil } }
           end"#,
    );
    world.push(act("job", &["raise ouch"]));
    let _daemon = world.run(&["default"]);
    let event = &world.await_ledger("sentry", 1)[0];
    assert_eq!(json!([event["error"], event["name"]]), json!(["ouch", "Sidekiq/Act"]));
}

#[test]
fn sidekiq_crons_schedule_fires() {
    let world = World::new();
    world.write("config/sidekiq.yml", ":cron_poll_interval: 1\n:poll_interval_average: 1");
    world.write("config/schedule.yml", "tick:\n  cron: '* * * * * *'\n  class: Act");
    world.write("initializer.rb", "require 'sidekiq-cron'");
    let mut daemon = world.run(&["default"]);
    world.await_ledger("finish", 2);
    daemon.stop();
}

#[test]
fn a_gem_that_patches_the_fetcher_stops_the_start_and_names_the_ways_out() {
    let world = World::new();
    let patch = "module Picky; def retrieve_work = super.tap { |work| Ledger.note('fetched') if work }; end; Sidekiq::BasicFetch.prepend(Picky)";
    for (initializer, name) in [
        ("module Sidekiq::Throttled; end", "sidekiq-throttled"),
        ("class Mine; end; Sidekiq.on(:startup) { Sidekiq.options[:fetch] = Mine.new }", "Mine"),
        (patch, "Picky"),
    ] {
        world.write("initializer.rb", initializer);
        let refusal = Finished::of(&mut world.run_command(&["default"]), b"");
        assert_eq!(refusal.code, Some(1));
        assert_mentions(
            &refusal.out,
            &[&format!("{name} would silently do nothing"), "--stock-sidekiq", &format!("--ignore-gem {name}")],
        );
        world.run(&["default", "--ignore-gem", name]).stop();
    }
    world.write("initializer.rb", GITLAB_FETCHER);
    world.run(&["default"]).stop();
}

#[test]
fn stock_sidekiq_is_supervised_with_our_selectors() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("initializer.rb", "Sidekiq::BasicFetch.prepend(Module.new { def retrieve_work = super.tap { |work| Ledger.note('fetched') if work } })");
        world.write("all_queues.yml", "- {name: fast, urgency: high}\n- name: slow");
        let mut daemon = world.run(&["--stock-sidekiq", "--queue-selector", "urgency=high", "-c", "1", "-t", "1"]);
        signal(daemon.runner(), Signal::KILL);
        world.redis.push_all([in_queue("slow", &[])]);
        daemon.await_nth(2, ") is ready");
        world.redis.push_all([in_queue("fast", &["await never"])]);
        world.await_ledger("start", 1);
        daemon.stop();
        assert_eq!(
            (
                world.ledger("fetched").len(),
                world.redis.size("queue:fast"),
                world.redis.size("queue:slow"),
                world.processes()
            ),
            (1, 1, 1, vec![])
        );
    }
}

#[test]
fn stock_sidekiq_that_is_quieted_as_it_loads_starts_no_job() {
    let world = World::new();
    world.write("initializer.rb", "Ledger.note('load'); sleep 0.01 until File.exist?('go')");
    world.push(act("job", &[]));
    let mut daemon = world.spawn(&mut world.run_command(&["default", "--stock-sidekiq", "-P", "posse.pid"]));
    let sidekiq = pid_in(&world.await_ledger("load", 1)[0]["pid"]);
    world.posse(&["quiet", "-P", "posse.pid"]).ok();
    world.write("go", "");
    until("Sidekiq to end or to work", || !is_alive(sidekiq) || !world.ledger("start").is_empty());
    daemon.stop();
    assert_eq!(world.redis.jids("queue:default"), ["job"]);
}
