//! What the app changes in Sidekiq's server takes effect, or is named.

use crate::support::*;

const WRAP: &str = r#"
    def wrap(target, *names)
      names = names.select { |name| target.method_defined?(name) || target.private_method_defined?(name) }
      target.prepend(Module.new { names.each { |name| define_method(name) { |*args, &block| Ledger.note("called", jid: name); super(*args, &block) } } })
    end"#;

#[test]
fn patches_round_a_job_and_its_retry_are_called_as_under_sidekiq() {
    let patches = r#"
        wrap(Sidekiq::Processor, :process, :dispatch, :stats, :execute_job)
        wrap(Sidekiq::JobRetry, :global, :local)
        class Sidekiq::JobRetry
          name = private_method_defined?(:process_retry) ? :process_retry : :attempt_retry
          alias_method :unpatched, name
          private define_method(name) { |instance, job, *rest| job["args"] << { "cursor" => instance.jid }; unpatched(instance, job, *rest) }
        end"#;
    for (ruby, _) in sidekiqs() {
        let [theirs, ours] = [(); 2].map(|()| World::on(&ruby));
        for world in [&theirs, &ours] {
            world.write("initializer.rb", format!("{WRAP}\nif Sidekiq.server?\n{patches}\nend"));
            world.push(act("job", &["raise"]));
        }
        let (_sidekiq, mut daemon) = (theirs.sidekiq(&[]), ours.run(&["default"]));
        let [expected, seen] = [&theirs, &ours].map(|world| {
            world.redis.await_size("retry", 1);
            (world.jids("called"), world.redis.jobs("retry")[0]["args"].clone())
        });
        assert_eq!((expected.0.len(), &expected.1), (6, &json!(["raise", { "cursor": "job" }])));
        assert_eq!(seen, expected);
        daemon.stop();
        assert_eq!(daemon.saying("has no effect"), [(); 0].map(|()| Value::Null));
    }
}

#[test]
fn a_patch_may_run_the_job_on_another_thread() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        let patch = "def process(work) = Thread.new { Thread.current.report_on_exception = false; super(work) }.value";
        world.write("initializer.rb", format!("Sidekiq::Processor.prepend(Module.new {{ {patch} }})"));
        world.redis.push_all([act("bad", &["raise"]), act("good", &["log hello"])]);
        let daemon = world.run(&["default", "-c", "1"]);
        daemon.await_line("JID-good: done");
        world.redis.await_size("retry", 1);
        assert_eq!(world.redis.jobs("retry")[0]["error_message"], "boom");
        assert_eq!(daemon.await_line("hello")["jid"], "good");
    }
}

#[test]
fn a_loop_of_the_apps_own_gets_its_jobs_from_the_pool() {
    let world = World::new();
    let patch = "def start = (@thread ||= Thread.new { process_one until @done })";
    world.write("initializer.rb", format!("Sidekiq::Processor.prepend(Module.new {{ {patch} }})"));
    world.redis.push_all([act("bad", &["raise"]), act("good", &[])]);
    let daemon = world.run(&["default", "-c", "1"]);
    ["JID-bad: fail", "JID-good: done"].into_iter().for_each(|words| _ = daemon.await_line(words));
}

#[test]
fn a_fetcher_that_was_changed_by_itself_and_a_capsule_without_threads_are_named() {
    let Some((ruby, _)) = sidekiqs().into_iter().find(|(_, major)| *major >= 7) else { return };
    let world = World::on(&ruby);
    world.write(
        "initializer.rb",
        "module Gate; def retrieve_work = super; end
         Sidekiq.configure_server do |config|
           config.capsule('off') { |capsule| capsule.concurrency = 0 }
           config.on(:startup) { config.default_capsule.fetcher.extend(Gate) }
         end",
    );
    let daemon = world.run(&["default"]);
    daemon.await_line("Gate changes Sidekiq::BasicFetch#retrieve_work");
    daemon.await_line("the capsule off has no threads");
}

#[test]
fn arguments_that_a_retry_patch_changes_are_stored_inflated() {
    let world = World::new();
    world.write("initializer.rb", "Sidekiq::JobRetry.prepend(Module.new { def attempt_retry(_, job, *) = (job['args'] << 1; super) }) if Sidekiq.server?");
    let packed = world.ruby("[Zlib::Deflate.deflate('[\"raise\"]')].pack('m0')");
    world.push(with(act("job", &[]), json!({ "args": [packed], "compressed": true })));
    let _daemon = world.run(&["default"]);
    world.redis.await_size("retry", 1);
    let job = &world.redis.jobs("retry")[0];
    assert_eq!((&job["args"], job.get("compressed")), (&json!(["raise", 1]), None));
}

#[test]
fn an_apps_own_way_of_enqueuing_due_jobs_is_used() {
    let chosen = "class Mine < Sidekiq::Scheduled::Enq; end; wrap(Mine, :enqueue_jobs)
                  (Sidekiq::VERSION < '7' ? Sidekiq.options : Sidekiq.default_configuration)[:scheduled_enq] = Mine";
    for (ruby, _) in sidekiqs() {
        for patch in [chosen, "wrap(Sidekiq::Scheduled::Poller, :enqueue)"] {
            let world = World::on(&ruby);
            world.write("config/sidekiq.yml", ":poll_interval_average: 0.1");
            world.write("initializer.rb", format!("{WRAP}\n{patch}"));
            world.redis.tell(&["ZADD", "schedule", "1", &act("due", &[]).to_string()]);
            let daemon = world.run(&["default"]);
            let finished = world.await_ledger("finish", 1)[0]["at"].as_f64();
            assert!(world.ledger("called").first().is_some_and(|call| call["at"].as_f64() < finished));
            daemon.await_line("changes how due jobs are enqueued");
        }
    }
}

#[test]
fn a_patch_that_has_no_effect_is_named_in_the_log_the_status_and_the_check() {
    let patches = [
        (
            "module Picky; def queues_cmd = super; end; Sidekiq::BasicFetch.prepend(Picky)",
            "Picky",
            "BasicFetch#queues_cmd",
        ),
        (
            "class Sidekiq::BasicFetch; alias old retrieve_work; def retrieve_work = old; end",
            "initializer.rb",
            "BasicFetch#retrieve_work",
        ),
        ("class Sidekiq::Processor; def run = (process_one until @done); end", "initializer.rb", "Processor#run"),
        (
            "module Loop; def run = (process_one until @done); end; Sidekiq::Processor.prepend(Loop)",
            "Loop",
            "Processor#run",
        ),
        (
            "class Slow < Sidekiq::JobRetry; def delay_for(*) = 9; end
             Sidekiq::Processor.prepend(Module.new { def initialize(*) = (super; @retrier = Slow.allocate) })",
            "Slow",
            "JobRetry#delay_for",
        ),
        (
            "class Mine < Sidekiq::BasicFetch; def queues_cmd = super; end
             Sidekiq.send(:remove_const, :BasicFetch); Sidekiq::BasicFetch = Mine",
            "Mine",
            "BasicFetch#queues_cmd",
        ),
        (
            "module Late; def send_to_morgue(*) = nil; end; Sidekiq.configure_server { |c| c.on(:startup) { Sidekiq::JobRetry.prepend(Late) } }",
            "Late",
            "JobRetry#send_to_morgue",
        ),
    ];
    for ((patch, name, method), ruby) in on_each_sidekiq(patches) {
        let world = World::on(&ruby);
        let tracer =
            "module Datadog; module Fetch; def fetch = super; end; end; Sidekiq::Processor.prepend(Datadog::Fetch)";
        world.write("initializer.rb", format!("{tracer}\n{patch}"));
        let words =
            [&format!("{name} changes Sidekiq::{method} at"), "--stock-sidekiq", &format!("--ignore-gem {name}")];
        let check = |more: &[&str]| {
            world.posse(&[&["check", "--boot", "-r", &source("tests/apps/act.rb"), "--ruby", &ruby], more].concat())
        };
        let refusal = check(&[]);
        assert_eq!(refusal.code, Some(1), "{refusal:?}");
        assert_mentions(&refusal.out, &words);
        check(&["--ignore-gem", name]).ok();

        world.push(act("job", &[]));
        let daemon = world.run(&["default"]);
        daemon.await_line("JID-job: done");
        let warnings = daemon.saying("has no effect");
        assert_eq!(warnings.len(), 1, "{warnings:?}");
        assert_mentions(warnings[0]["message"].as_str().unwrap(), &words);
        assert_mentions(&world.posse(&["status"]).ok(), &words);
    }
}

#[test]
fn holding_back_a_job_that_has_a_lock_of_sidekiq_unique_jobs_is_warned_of_once() {
    let world = World::new();
    world.posse(&["pause", "--class=Act"]).ok();
    world.redis.push_all(["a", "b"].map(|jid| with(act(jid, &[]), json!({ "lock_digest": "uniquejobs:1" }))));
    let daemon = world.run(&["default"]);
    daemon.await_line("sidekiq-unique-jobs' reaper");
    world.posse(&["resume", "--class=Act"]).ok();
    daemon.await_nth(2, ": done");
    assert_eq!(daemon.saying("reaper").len(), 1);
}

#[test]
fn a_job_that_asks_for_a_profile_gets_one() {
    if let Some(ruby) = sidekiq_8() {
        let world = World::on(&ruby);
        world.write(
            "vernier.rb",
            "module Vernier; def self.profile(out:, **) = yield.tap { File.write(out, 'a profile') }; end",
        );
        world.write("initializer.rb", "require 'tmpdir'; $LOAD_PATH << Dir.pwd");
        world.push(with(act("job", &[]), json!({ "profile": "me" })));
        world.run(&["default"]).await_line(": done");
        assert_eq!(world.redis.ask::<String>(&["HGET", "me-job", "data"]), "a profile");
    }
}

#[test]
fn unpatched_jobs_are_in_sidekiqs_work_state_and_metrics_and_a_late_patch_takes_effect() {
    const APP: &str = "class Act
          def do_look = Ledger.note('look', work: Sidekiq::Processor::WORK_STATE.dup.values.map { |work| work[:queue] }, context: Sidekiq::Context.current[:jid])
          def do_patch = Sidekiq::Processor.prepend(Module.new { def execute_job(*) = Ledger.note('patched').then { super } })
        end";
    for (ruby, _) in sidekiqs().into_iter().filter(|(_, major)| *major >= 7) {
        let world = World::on(&ruby);
        world.write("initializer.rb", APP);
        let mut daemon = world.run(&["default", "-c", "1"]);
        world.redis.push_all([
            act("a", &["look"]),
            act("b", &["sleep 0.03"]),
            act("c", &["raise"]),
            act("d", &["patch"]),
            act("e", &[]),
        ]);
        world.await_ledger("finish", 4);
        daemon.stop();
        let look = &world.ledger("look")[0];
        assert_eq!(
            (&look["work"], &look["context"], world.ledger("patched").len()),
            (&json!(["default"]), &json!("a"), 1)
        );
        let query = "require 'sidekiq/metrics/query'; Sidekiq::Metrics::Query.new.for_job('Act').job_results['Act']";
        let found = world.ruby(&format!("{query}.then {{ |job| [job.totals['p'], job.totals['f'], job.totals['ms'] >= 30, job.hist.values.flatten.sum] }}"));
        assert_eq!(found, json!([5, 1, true, 4]));
    }
}

#[test]
fn an_interrupted_iterable_job_has_its_time_in_sidekiqs_metrics() {
    const APP: &str = "class Walk; include Sidekiq::IterableJob
          def build_enumerator(cursor:) = array_enumerator(Array.new(10_000), cursor: cursor)
          def each_iteration(_) = sleep(0.05).then { Ledger.note('step') }
        end";
    for (ruby, _) in sidekiqs().into_iter().filter(|(_, major)| *major >= 7) {
        let world = World::on(&ruby);
        world.write("initializer.rb", APP);
        let mut daemon = world.run(&["default"]);
        world.push(job_of("Walk", "walk", &[]));
        world.await_ledger("step", 2);
        daemon.stop();
        let query = "require 'sidekiq/metrics/query'; Sidekiq::Metrics::Query.new.for_job('Walk').job_results['Walk']";
        let found = world.ruby(&format!("{query}.totals.then {{ |all| [all['p'], all['f'], all['ms'] >= 100] }}"));
        assert_eq!(found, json!([1, 0, true]));
    }
}
