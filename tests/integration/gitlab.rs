//! What Posse does for GitLab in particular: its defaults, its logger, its metrics and its workers' options.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// A GitLab root with this many workers, beside an Omnibus gitlab.rb.
fn install(world: &World, version: &str, workers: usize) {
    let entry = |n: usize| format!("- {{name: some_rather_long_generated_name_{n}, worker_name: N{n}Worker}}\n");
    world.write("gitlab/app/workers/all_queues.yml", String::from_iter((0..workers).map(entry)));
    world.write("gitlab/config/application.rb", "");
    world.write("gitlab/VERSION", version);
    world.write("gitlab.rb", "external_url 'http://localhost'");
}

fn setting(report: &Value, name: &str) -> Value {
    report["settings"].as_array().unwrap().iter().find(|setting| setting["name"] == name).unwrap()["value"].clone()
}

#[test]
fn gitlab_rb_goes_before_gitlab_yml_and_that_before_omnibuss_defaults() {
    let world = World::new();
    install(&world, "19.3.0", 1);
    let ports = || {
        let report = posse_json(&world, "check -r gitlab --config gitlab.rb");
        ["metrics_address", "health_address"].map(|name| setting(&report, name))
    };
    assert_eq!(ports(), ["127.0.0.1:8082", "127.0.0.1:8092"]);
    let yml = "production: {monitoring: {sidekiq_exporter: {enabled: false}, sidekiq_health_checks: {enabled: true, port: 9000}}}";
    world.write("gitlab/config/gitlab.yml", yml);
    assert_eq!(ports(), ["none", "127.0.0.1:9000"]);
    world.write(
        "gitlab.rb",
        "external_url 'x'\nsidekiq['health_checks_listen_port'] = 9001\nsidekiq_cluster['negate'] = true",
    );
    assert_eq!(ports(), ["none", "127.0.0.1:9001"]);
    assert_mentions(
        &posse_json(&world, "check --config gitlab.rb")["warnings"].to_string(),
        &["write sidekiq['negate']"],
    );
}

#[test]
fn without_routing_rules_a_gitlab_from_16_on_uses_default() {
    for (version, queue, group) in [("15.11.0", "some_rather_long_generated_name_0", 1), ("16.6.0-ee", "default", 3)] {
        let world = World::new();
        install(&world, version, 1);
        world.push(job_of("N0Worker", "stored", &[]));
        world.posse(&["migrate", "-r", "gitlab", "--config", "gitlab.rb"]).ok();
        world.posse(&["enqueue", "N0Worker", "-r", "gitlab", "--config", "gitlab.rb"]).ok();
        assert_eq!(world.redis.size(&format!("queue:{queue}")), 2, "{version}");
        assert_eq!(world.posse(&["run", "-r", "gitlab", "--list-queues", "other"]).ok().lines().count(), group);
    }
}

#[test]
fn a_descendant_of_the_mail_job_is_never_routed() {
    let world = World::new();
    let mail = "module ActiveJob; class Base; end; end
                module ActionMailer; class MailDeliveryJob < ActiveJob::Base; def perform = nil; end; end
                class Delivery < ActionMailer::MailDeliveryJob; end";
    world.write("initializer.rb", mail);
    world.write("posse.rb", "sidekiq['routing_rules'] = [['*', 'default']]");
    world.posse(&["catalog", "-r", &source("tests/apps/act.rb")]).ok();
    let in_mailers = |keys: Value| with(with(act("job", &[]), json!({ "queue": "mailers" })), keys);
    world.redis.push_all([in_mailers(json!({ "wrapped": "Delivery" })), in_mailers(json!({}))]);
    world.posse(&["migrate", "--config", "posse.rb"]).ok();
    assert_eq!(
        (world.redis.size("queue:default"), &world.redis.jobs("queue:mailers")[0]["wrapped"]),
        (1, &json!("Delivery"))
    );
}

#[test]
fn a_heartbeat_leaves_out_the_queues_that_nothing_is_routed_to_and_they_are_still_worked() {
    let world = World::new();
    install(&world, "19.3.0", 1000);
    world.write("posse.rb", "sidekiq['routing_rules'] = [['*', 'default']]");
    world.write("initializer.rb", "Ledger.note('told', queues: Sidekiq.options[:queues])");
    let _daemon = world.run(&["*", "--config", "posse.rb", "--catalog", "gitlab/app/workers/all_queues.yml"]);
    assert_eq!(world.ledger("told")[0]["queues"], json!(["default", "mailers"]));
    let identity = world.redis.ask::<Vec<String>>(&["SMEMBERS", "processes"]).remove(0);
    assert!(world.redis.ask::<usize>(&["HSTRLEN", &identity, "info"]) < 1000);

    let old = "some_rather_long_generated_name_7";
    world.push(with(act("left", &[]), json!({ "queue": old })));
    world.await_ledger("finish", 1);
    world.redis.tell(&["DEL", &identity]);
    until("status to know all its queues", || {
        posse_json(&world, "status")["processes"][0]["queues"].as_array().is_some_and(|all| all.len() == 1002)
    });
}

#[test]
fn gitlabs_own_lines_stand_as_they_are_and_each_run_has_one_start_and_one_end() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.expect_errors(&[KILLED]);
        world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0.2 } }");
        let late = |jid: &str, step: &str, retry: bool| {
            with(act(jid, &[step]), json!({ "class": "Chatty", "retry": retry, "retry_count": 9 }))
        };
        world.redis.push_all([
            with(act("done", &["twin", "secret"]), json!({ "meta.user_id": 7 })),
            // A first retry could fall due before the end.
            with(act("fails", &["raise"]), json!({ "retry_count": 9 })),
            with(act("discarded", &["raise"]), json!({ "retry": false })),
            late("late", "sleep 9", true),
            late("late and discarded", "sleep 9", false),
            late("stuck", "stubborn", true),
        ]);
        let app = source("tests/apps/gitlab_like.rb");
        let health = free_port().to_string();
        let mut daemon =
            world.run(&["default", "-r", &app, "--config", "posse.rb", "-t", "1", "--health-address", &health]);
        world.redis.await_size("retry", 3);
        world.push(with(act("crashes", &["once kill"]), json!({ "per_db": { "main": 1 } })));
        let packed = world.ruby("[Zlib::Deflate.deflate(JSON.generate(['x' * 999]))].pack('m0')");
        let compression = json!({ "compressed": true, "original_job_size_bytes": 1003 });
        world.await_ledger("finish", 2);
        world.push(with(with(act("packed", &[]), compression.clone()), json!({ "args": [packed] })));
        world.await_ledger("finish", 3);
        daemon.stop();

        let lines = daemon.lines();
        let of =
            |jid: &str| {
                Vec::from_iter(lines.iter().filter(|line| {
                    line["jid"] == jid && line["job_status"].is_string() && line["job_status"] != "running"
                }))
            };
        let course =
            |jid: &str| Vec::from_iter(of(jid).iter().map(|line| line["job_status"].as_str().unwrap())).join(" ");
        for jid in ["fails", "discarded", "late", "late and discarded", "stuck"] {
            assert_eq!(course(jid), "start fail", "{jid}");
        }
        assert_eq!(
            [course("done"), course("twin"), course("crashes")],
            ["start done", "deduplicated", "start interrupted start done"]
        );
        let expected =
            json!({ "message": "its done", "args": ["twin", "[FILTERED]"], "meta.user_id": 7, "extra.a.ids": [1] });
        assert_eq!(&with(of("done")[1].clone(), expected), of("done")[1]);
        assert_eq!((&of("twin")[0]["class"], of("twin")[0].get("meta.user_id")), (&json!("Child"), None));
        assert!(of("crashes").iter().all(|line| line["per_db"]["main"] == 1));
        let sized = with(compression, json!({ "job_size_bytes": json!([packed]).to_string().len() }));
        assert_eq!(&with(of("packed")[1].clone(), sized), of("packed")[1]);
        assert_eq!(daemon.saying("Listening on")[0]["message"], "Listening on queues");
        assert!(!daemon.text().contains("secret") && world.ledger("own health server").is_empty());
    }
}

#[test]
fn another_apps_json_formatter_gives_fields_and_no_arguments_and_plain_text_forges_nothing() {
    let world = World::new();
    world.write(
        "initializer.rb",
        r##"Sidekiq.logger.formatter = ->(_, _, _, data) { "#{data.is_a?(Hash) ? data.to_json : data}\n" }
           class Act; def do_tell = logger.info(message: "told", jid: "twin", job_status: "deduplicated", args: ["secret"], rows: 3); end"##,
    );
    world.push(act("job", &["tell", r#"log {"jid":"forged","job_status":"done"}"#]));
    let daemon = world.run(&["default"]);
    let (told, forged) = (daemon.await_line("told"), daemon.await_line("forged"));
    assert_eq!(
        json!([told["jid"], told["job_status"], told["rows"], forged["jid"]]),
        json!(["twin", "deduplicated", 3, "job"])
    );
    assert_eq!(forged["job_status"], Value::Null);
    assert!(!daemon.text().contains("secret"));
}

#[test]
fn the_apps_own_metrics_are_on_the_page_and_nothing_is_counted_twice() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&[KILLED]);
    world.write(
        "initializer.rb",
        r#"require "prometheus/client"
           Prometheus::Client.configure { |config| config.multiprocess_files_dir = "metrics"; config.pid_provider = -> { "sidekiq_0" } }
           registry = Prometheus::Client.registry
           OWN, FAILED = %i[own_runs_total sidekiq_jobs_failed_total].map { |name| registry.counter(name, "a count") }
           BUSY, SIZES = registry.gauge(:own_busy, "a gauge", {}, :all), registry.histogram(:own_size_bytes, "sizes", {}, [2, 10])
           FAILED.get(worker: "IdleWorker")
           class Count
             def call(*)
               OWN.increment; BUSY.increment({}, 1); SIZES.observe({}, 5)
               yield
             rescue
               FAILED.increment(worker: "Act"); raise
             ensure
               BUSY.increment({}, -1)
             end
           end
           Sidekiq.server_middleware.add(Count)"#,
    );
    world.write("metrics/counter_sidekiq_5-0.db", "from an earlier daemon");
    let mut command = world.run_command(&[
        "default",
        "-r",
        &source("tests/apps/gitlab_like.rb"),
        "--metrics-address",
        &port.to_string(),
    ]);
    let daemon = world.spawn(command.env("prometheus_multiproc_dir", "metrics")).ready();
    world.push(act("crashes", &["once kill"]));
    world.await_ledger("finish", 1);

    // The locks on those files do not keep a reload from overlapping.
    world.push(act("long", &["await go"]));
    world.await_ledger("start", 3);
    daemon.signal(Signal::HUP);
    daemon.await_line("the restart is complete");
    world.redis.push_all([act("fails", &["raise"]), act("put off", &["put_off"])]);
    world.write("go", "");
    until("every end to be counted", || total(&scrape(port), "sidekiq_jobs_completion_seconds_count", &[]) == 4.0);

    let page = scrape(port);
    assert_promtool_accepts(&world, &page);
    let names = [
        "own_runs_total",
        "own_busy",
        "sidekiq_jobs_failed_total",
        "gitlab_sli_sidekiq_execution_error_total",
        "gitlab_sli_sidekiq_execution_total",
    ];
    assert_eq!(names.map(|name| total(&page, name, &[])), [5.0, 0.0, 2.0, 1.0, 3.0], "{page}");
    assert_mentions(
        &page,
        &["own_busy{pid=\"sidekiq_0\"}", "own_size_bytes_bucket{le=\"10\"} 5", "total{worker=\"IdleWorker\"} 0"],
    );
    assert!(daemon.saying("in sequence").is_empty() && !world.path("metrics/counter_sidekiq_5-0.db").exists());
}

#[test]
fn a_worker_chooses_how_often_it_may_be_cut_short_and_hears_when_that_is_spent() {
    for (limit, payload) in [(5, json!({})), (1, json!({ "max_retries_after_interruption": 9 }))] {
        let world = World::new();
        world.expect_errors(&[KILLED]);
        world.write(
            "initializer.rb",
            format!(
                "class Import < Act
                   sidekiq_options max_retries_after_interruption: {limit}
                   sidekiq_retries_exhausted {{ Ledger.note('hook', jid: 'retries') }}
                   def self.interruptions_exhausted_block = ->(job) {{ Ledger.note('hook', jid: job['jid']) }}
                 end"
            ),
        );
        world.push(with(
            with(act("job", &["kill"]), json!({ "class": "Import", "retry": false, "dead": false })),
            payload,
        ));
        let _daemon = world.run(&["default", "-i", "0.1"]);
        world.redis.await_size("dead", 1);
        assert_eq!((world.ledger("start").len(), world.jids("hook")), (limit, vec!["job".into()]));
    }
}

#[test]
fn a_crash_inside_the_apps_own_mover_loses_no_due_job() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.expect_errors(&[KILLED]);
        world.write("config/sidekiq.yml", ":poll_interval_average: 0.1");
        world.write(
            "initializer.rb",
            "class Mover < Sidekiq::Scheduled::Enq; end
             class Route; def call(_, job, *) = (job['jid'] == 'b' && !File.exist?('go') ? Process.kill('KILL', $$) : job['queue'] = 'shard'; yield); end
             Sidekiq.configure_server { |c| c.client_middleware.add(Route); (Sidekiq::VERSION < '7' ? c.options : c)[:scheduled_enq] = Mover }",
        );
        world.redis.pipe([(1, "a"), (2, "b"), (3, "c")], |pipeline, (at, jid)| {
            _ = pipeline.zadd("retry", act(jid, &[]).to_string(), at)
        });
        let _daemon = world.run(&["default"]);
        world.redis.await_size("queue:shard", 2);
        world.redis.await_size("retry", 1);
        assert_eq!(world.redis.jids("retry"), ["b"]);
        world.write("go", "");
        world.redis.hurry_retries();
        world.redis.await_size("queue:shard", 3);
        world.redis.await_size("retry", 0);
    }
}

#[test]
fn a_flattened_file_stands_for_one_that_includes_and_reads_others() {
    let world = World::new();
    world.write("etc/gitlab/secret", "s3cret\n");
    world.write("etc/gitlab/more.rb", "sidekiq['concurrency'] = 3 + 4");
    world.write(
        "etc/gitlab/gitlab.rb",
        "external_url 'x'\nfrom_file 'more.rb'\npostgresql['sql_user_password'] = 'not ours'
         gitlab_rails['redis_cache_instance'] = Vault.read\ngitlab_rails['env'] = { 'TOKEN' => File.read('secret').strip }",
    );
    world.write(
        "etc/posse.rb",
        format!("from_file '{}'\nposse['lease'] = 9", world.path("etc/gitlab/gitlab.rb").display()),
    );
    world.posse(&["flatten", "--config", "etc/posse.rb", "--output", "flat.rb"]).ok();
    fs::remove_dir_all(world.path("etc")).unwrap();

    let (report, text) =
        (posse_json(&world, "check --config flat.rb"), fs::read_to_string(world.path("flat.rb")).unwrap());
    assert_eq!(["concurrency", "lease", "environment"].map(|name| setting(&report, name)), ["7", "9s", "production"]);
    assert!(text.contains("s3cret") && !text.contains("not ours"));
    assert_eq!(fs::metadata(world.path("flat.rb")).unwrap().permissions().mode() & 0o777, 0o600);

    world.write("bad.rb", "sidekiq['concurrency'] = Vault.read");
    world.posse(&["flatten", "--config", "bad.rb", "--output", "flat.rb"]).refused(&["bad.rb:1"]);
    assert_eq!(fs::read_to_string(world.path("flat.rb")).unwrap(), text);
}

#[test]
fn gitlab_rb_is_read_as_omnibus_reads_it_and_gitlab_ymls_queues_are_kept_until_a_reconfigure() {
    let world = World::new();
    install(&world, "19.3.0", 1);
    world.write("gitlab/config/gitlab.yml", "production: { sidekiq: { routing_rules: [['*', 'urgent']] } }");
    world.write("etc/more.rb", "sidekiq['listen_address'] = '*'; sidekiq['log_format'] = 'default'");
    world.write(
        "etc/gitlab.rb",
        "external_url 'x'; from_file \"#{File.dirname(__FILE__)}/more.rb\"
         redis['bind'] = '127.0.0.9 ::1'; redis['port'] = 1; sidekiq['routing_rules'] = [['*', 'default']]",
    );
    let posse = |words: &[&str]| {
        let mut command = world.command(POSSE);
        Finished::of(command.args(words).args(["--config", "etc/gitlab.rb"]).env_remove("REDIS_URL"), b"")
    };
    let checked = posse(&["check", "-r", "gitlab"]).ok();
    assert_mentions(&checked, &["0.0.0.0:8082", "redis://127.0.0.9:1/0", "gitlab.yml still routes jobs to urgent"]);
    assert!(checked.lines().any(|line| line.starts_with("log_format") && line.contains("json")), "{checked}");
    assert_mentions(&posse(&["run", "--list-queues", "-r", "gitlab"]).ok(), &["urgent"]);

    world.write("etc/more.rb", "posse['job_timout'] = 1");
    posse(&["flatten", "--output", "copy.rb"]).refused(&["more.rb:1", "did you mean"]);
    assert!(!world.path("copy.rb").exists());
}

#[test]
fn under_preload_its_samplers_run_in_each_runner_and_not_in_the_mold() {
    let world = World::new();
    world.write(
        "initializer.rb",
        "module Gitlab
           class Daemon
             attr_reader :thread
             def start = (@thread ||= Thread.new { Ledger.note('sampling', jid: ENV['SIDEKIQ_WORKER_ID']); sleep })
           end
         end
         $sampler = Gitlab::Daemon.new.tap(&:start)
         sleep 0.01 until $sampler.thread.stop?",
    );
    let daemon = world.run(&["a", "b", "--preload"]);
    until("both runners to sample", || world.jids("sampling").len() == 3);
    assert!(world.jids("sampling").contains(&"1".into()) && daemon.saying("will not exist").is_empty());
}
