//! The app's own logging goes on, and lets no job's arguments into Posse's log.

use crate::support::*;

#[test]
fn the_apps_job_logger_formatter_and_error_handlers_see_what_they_would_under_sidekiq() {
    let app = r#"
        class Tagging
          def initialize(*); end
          def prepare(job) = Ledger.note("seen", jid: "prepare #{job["jid"]}").then { yield }
          def call(_job, queue)
            yield.tap { Ledger.note("seen", jid: "done in #{queue}") }
          rescue Exception => e
            Ledger.note("seen", jid: "failed with #{e.cause.message}").then { raise }
          end
        end
        Sidekiq.configure_server do |config|
          (Sidekiq::VERSION < "7" ? config.options : config)[:job_logger] = Tagging
          config.logger.formatter = ->(_, _, _, message) { Ledger.note("seen", jid: "formatted") if message == "hello"; "own: #{message.to_s[/hello/]}\n" }
          config.error_handlers << ->(error, *) { Ledger.note("seen", jid: "handled #{error.message}") }
        end"#;
    for (ruby, _) in sidekiqs() {
        let [theirs, ours] = [(); 2].map(|()| World::on(&ruby));
        for world in [&theirs, &ours] {
            world.write("initializer.rb", app);
            world.redis.push_all([act("a", &["log hello"]), act("b", &["raise"])]);
        }
        let (_sidekiq, mut daemon) = (theirs.sidekiq(&["-c", "1"]), ours.run(&["-c", "1"]));
        let [expected, seen] = [&theirs, &ours].map(|world| {
            world.await_ledger("seen", 6);
            world.jids("seen")
        });
        assert_eq!(seen, expected);
        daemon.stop();
        assert_mentions(&daemon.text(), &["own: hello", "JID-a: done", "JID-b: fail"]);
    }
}

#[test]
fn a_log_file_of_the_apps_gets_its_lines_and_its_errors() {
    let set_ups = [
        "config.logger.reopen('own.log')",
        "config.logger = Sidekiq::Logger.new('own.log', formatter: config.logger.formatter)",
        "config.logger = Sidekiq::Logger.new('own.log')",
    ];
    for (set_up, ruby) in on_each_sidekiq(set_ups) {
        let world = World::on(&ruby);
        world.write("initializer.rb", format!("Sidekiq.configure_server {{ |config| {set_up} }}"));
        world.push(act("job", &["log hello", "raise"]));
        let _daemon = world.run(&["default"]);
        let own = || std::fs::read_to_string(world.path("own.log")).unwrap();
        until("the error", || own().contains("RuntimeError: boom"));
        assert_mentions(&own(), &["start", "hello", "fail"]);
    }
}

#[test]
fn sidekiqs_own_json_formatter_words_the_apps_lines_and_doubles_no_job_line() {
    for (ruby, _) in sidekiqs() {
        for (flags, its_starts) in [(&["default"][..], 0), (&["default", "--no-log-jobs"], 1)] {
            let world = World::on(&ruby);
            world.write("initializer.rb", "Sidekiq.logger.formatter = Sidekiq::Logger::Formatters::JSON.new");
            world.push(act("job", &["log hello"]));
            let daemon = world.run(flags);
            assert_eq!(daemon.await_line("hello")["lvl"], "INFO");
            assert_eq!(daemon.lines().iter().filter(|line| line["message"] == "start").count(), its_starts);
        }
    }
}

#[test]
fn without_job_lines_a_failure_still_leaves_a_trace() {
    let world = World::new();
    world.redis.push_all([act("a", &[]), act("b", &["raise"])]);
    let mut daemon = world.run(&["default", "-c", "1", "--no-log-jobs"]);
    daemon.await_line("RuntimeError: boom");
    daemon.stop();
    assert!(!daemon.text().contains("job_status"), "{}", daemon.text());
}

#[test]
fn a_whole_payload_is_logged_without_its_arguments() {
    let app = r##"require "yaml"
                 class Tell
                   def call(_, job, _)
                     [job, { job: job }, { message: "m", payload: job.to_json }, "job: #{job.inspect}", job.to_json].each { |it| Sidekiq.logger.info(it) }
                     puts job.to_json, JSON.pretty_generate(job), job.to_yaml
                     raise "cannot run #{job}"
                   end
                 end
                 Sidekiq.configure_server { |config| config.server_middleware.add(Tell) }"##;
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("initializer.rb", app);
        world.push(with(act("job", &["a \"secret\" ]"]), json!({ "lock_args": ["secret"], "kept": "visible" })));
        let mut daemon = world.run(&["default"]);
        daemon.await_line(": fail");
        daemon.stop();
        let text = daemon.text();
        assert!(
            !text.contains("secret") && text.lines().filter(|line| line.contains("visible")).count() == 10,
            "{text}"
        );
    }
}

#[test]
fn active_jobs_run_with_rails_logger_as_sidekiqs_and_show_only_loggable_arguments() {
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write(
            "config/initializers/logger.rb",
            "Rails.logger = ActiveJob::Base.logger = ActiveSupport::TaggedLogging.new(ActiveSupport::Logger.new($stdout))
             Sidekiq.configure_server { |config| config.logger = Rails.logger; config.on(:startup) { TellJob.perform_later('shown', 'secret') } }
             class TellJob < ActiveJob::Base; def perform(*) = Sidekiq.logger.tagged('tag') { Sidekiq.logger.info('told') }; end",
        );
        world.write("posse.rb", "posse['workers'] = { 'TellJob' => { 'loggable_arguments' => [0] } }");
        let mut daemon = world.run(&["-r", ".", "-e", "production", "--config", "posse.rb"]);
        let done = wait_for("the job", || daemon.lines().into_iter().find(|line| line["job_status"] == "done"));
        daemon.stop();
        assert_eq!(done["args"], json!(["shown", "[FILTERED]"]));
        assert_mentions(&daemon.text(), &["[tag] told", "Performing TellJob"]);
        assert!(!daemon.text().contains("secret"), "{}", daemon.text());
    }
}

#[test]
fn a_formatters_json_keeps_its_names_and_shapes_from_the_first_line_of_the_boot() {
    let fields =
        json!({ "@version": "1", "log.level": "info", "trace": { "id": "a\u{9b}b", "spans": [1, 2] }, "retry": true });
    for (flag, ruby) in on_each_sidekiq(["--no-shortcut", "--preload"]) {
        let world = World::on(&ruby);
        world.write("fields.json", fields.to_string());
        world.write(
            "initializer.rb",
            r#"class FieldLogger < Logger
                 def info(text = nil, **fields) = self << format_message("INFO", Time.now, nil, text || yield, **fields)
                 private def format_message(*, text, **fields)
                   JSON.generate(JSON.parse(File.read("fields.json")).merge(message: text, args: ["secret"], **fields)) + "\n"
                 end
               end
               Sidekiq.configure_server { |config| config.logger = FieldLogger.new($stdout) }
               Sidekiq.logger.info("loading", shop: 7)
               Act.define_method(:do_greet) { logger.info("greeting", shop: 7) }"#,
        );
        world.push(act("job", &["greet"]));
        let daemon = world.run(&["default", flag]);
        for line in ["loading", "greeting"].map(|words| daemon.await_line(words)) {
            let wanted = with(fields.clone(), json!({ "shop": 7, "args": ["[FILTERED]"] }));
            assert_eq!(with(line.clone(), wanted), line);
        }
        assert_eq!(daemon.await_line("greeting")["jid"], "job");
        assert!(!daemon.text().contains('\u{9b}'));
    }
}

#[test]
fn a_line_from_railss_logger_keeps_its_severity_and_its_job() {
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write(
            "config/initializers/logger.rb",
            "Rails.logger = ActiveSupport::TaggedLogging.new(ActiveSupport::Logger.new($stdout))
             class Teller; include Sidekiq::Worker; def perform = Rails.logger.tagged('tag') { |it| it.error(\"no\\ngood\") }; end",
        );
        world.expect_errors(&["[tag] no"]);
        world.push(job_of("Teller", "job", &[]));
        let daemon = world.run(&["-r", ".", "-e", "production"]);
        let line = daemon.await_line("[tag] no\ngood");
        let facts = json!({ "severity": "ERROR", "class": "Teller", "jid": "job", "stream": "stdout" });
        assert_eq!(with(line.clone(), facts), line);
    }
}
