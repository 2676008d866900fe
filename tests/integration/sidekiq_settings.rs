//! What an app has set or patched beside Sidekiq's server works, or is named.

use crate::support::*;

#[test]
fn a_patch_to_the_client_sees_due_jobs() {
    let chosen = "item.merge('queue' => 'chosen')";
    let patches = [
        format!("prepend(Module.new {{ def push(item) = super({chosen}) }})"),
        format!("alias_method :plain_push, :push; def push(item) = plain_push({chosen})"),
        format!("prepend(Module.new {{ def raw_push(items) = super(items.map {{ |item| {chosen} }}) }})"),
    ];
    for (patch, ruby) in on_each_sidekiq(patches.each_ref()) {
        let world = World::on(&ruby);
        let polling = "(Sidekiq::VERSION < '7' ? config.options : config)[:poll_interval_average] = 0.2";
        world.write(
            "initializer.rb",
            format!(
                "class Sidekiq::Client; {patch}; end; Sidekiq.configure_server {{ |config| {polling} }}
                 Sidekiq::Scheduled::Poller.then {{ |poller| poller.send(:remove_const, :INITIAL_WAIT); poller.const_set(:INITIAL_WAIT, 0) }}"
            ),
        );
        world.redis.tell(&["ZADD", "schedule", "1", &act("due", &[]).to_string()]);
        let _daemon = world.run(&["default"]);
        world.redis.await_size("queue:chosen", 1);
    }
}

#[test]
fn a_patch_that_a_job_loads_late_is_called() {
    let patches = [
        "Sidekiq::JobLogger.prepend(Module.new { def call(job, queue) = Ledger.note('patched').then { super } })",
        "Sidekiq::Metrics::ExecutionTracker.class_eval do
           alias_method :plain_track, :track
           def track(*names, &job) = Ledger.note('patched').then { plain_track(*names, &job) }
         end",
    ];
    for (ruby, major) in sidekiqs() {
        for patch in &patches[..if major >= 7 { 2 } else { 1 }] {
            let world = World::on(&ruby);
            world.write("initializer.rb", format!("Act.define_method(:do_patch) {{ {patch} }}"));
            world.redis.push_all([act("first", &["patch"]), act("second", &[])]);
            let _daemon = world.run(&["default", "-c", "1"]);
            world.await_ledger("finish", 2);
            assert_eq!(world.ledger("patched").len(), 1, "Sidekiq {major}: {patch}");
        }
    }
}

#[test]
fn the_shortcut_is_closed_by_a_flag_and_for_an_untested_version() {
    let Some(ruby) = sidekiq_8() else { return };
    for (flag, version, is_through_processor, is_warned) in [
        ("--no-log-jobs", "8.1.0", false, false),
        ("--no-shortcut", "8.1.0", true, false),
        ("--no-log-jobs", "8.9.0", true, false),
        ("--no-log-jobs", "9.0.0", true, true),
    ] {
        let world = World::on(&ruby);
        world.write(
            "version.rb",
            format!("require 'sidekiq/version'; Sidekiq.send(:remove_const, :VERSION); Sidekiq::VERSION = '{version}'"),
        );
        world.write("launcher", format!("#!/bin/sh\nexec '{ruby}' -r ./version.rb \"$@\""));
        Finished::of(world.command("chmod").args(["+x", "launcher"]), b"").ok();
        world.write(
            "initializer.rb",
            "Act.define_method(:do_trace) { Ledger.note('trace', through: caller.any?(/execute_job/)) }",
        );
        world.push(act("job", &["trace"]));
        let mut command = world.command(POSSE);
        command
            .args(["run", "default", flag, "-r", &source("tests/apps/act.rb"), "--ruby"])
            .arg(world.path("launcher"));
        let daemon = world.spawn(&mut command).ready();
        assert_eq!(world.await_ledger("trace", 1)[0]["through"], is_through_processor, "{flag} on {version}");
        daemon.await_line("runner ready");
        assert_eq!(daemon.text().contains("has not been tested"), is_warned, "{version}");
    }
}

#[test]
fn idle_redis_connections_are_reaped() {
    let Some(ruby) = sidekiq_8() else { return };
    let world = World::on(&ruby);
    world.write(
        "initializer.rb",
        "Sidekiq.configure_server { |config| config.reap_idle_redis_connections(1) }
         Act.define_method(:do_name) { Sidekiq.redis { |redis| redis.call('CLIENT', 'SETNAME', 'idle') } }",
    );
    world.push(act("job", &["name"]));
    let _daemon = world.run(&["default"]);
    world.await_ledger("finish", 1);
    let is_open = || world.redis.ask::<String>(&["CLIENT", "LIST"]).contains("name=idle");
    assert!(is_open());
    until("the connection to be closed", || !is_open());
}

#[test]
fn threads_that_posse_has_chosen_fit_the_redis_pool_of_sidekiq_6() {
    for arguments in [&[][..], &["-c", "auto"]] {
        let world = World::new();
        world.write("initializer.rb", "Sidekiq.configure_server { |config| config.redis = { size: 12 } }");
        let daemon = world.run(arguments);
        daemon.await_line("running 10 threads");
        assert_eq!(world.ruby("Sidekiq::ProcessSet.new.first['concurrency']"), 10);
    }
}

#[test]
fn auto_threads_are_bound_by_the_database_pool_that_is_in_use() {
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write(
            "config/initializers/connect.rb",
            "Rails.application.config.after_initialize do
               ActiveRecord::Base.establish_connection(ActiveRecord::Base.connection_db_config.configuration_hash.merge(pool: 32))
             end",
        );
        let daemon = world.run(&["-r", ".", "-e", "production", "-c", "auto"]);
        daemon.await_line("-c auto stops at 30 threads, since the app's database pool has 32 connections;");
    }
}

#[test]
fn a_made_up_user_name_is_dropped_as_the_apps_client_drops_it() {
    let (world, port) = (World::new(), free_port());
    world.redis.tell(&["CONFIG", "SET", "bind", "127.0.0.1"]);
    world.redis.tell(&["CONFIG", "SET", "port", &port.to_string()]);
    world.push(act("job", &[]));
    world.redis.tell(&["CONFIG", "SET", "requirepass", "secret"]);
    let url = |password| format!("redis://h:{password}@127.0.0.1:{port}");
    let _daemon = world.spawn(world.run_command(&["default"]).env("REDIS_URL", url("secret"))).ready();
    world.await_ledger("finish", 1);
    Finished::of(world.command(POSSE).arg("status").env("REDIS_URL", url("wrong")), b"").refused(&["password"]);
}

#[test]
fn a_schedule_reads_sidekiq_crons_keys_for_active_job_and_warns_of_railss_time_zone() {
    let world = shop("ruby");
    world.write(
        "config/initializers/zone.rb",
        "Time.zone_default = ActiveSupport::TimeZone['Tokyo']
         class SyncJob < ActiveJob::Base; def perform(options) = Ledger.note('synced', region: options[:region]); end",
    );
    world.write(
        "schedule.yml",
        "sync: { cron: '* * * * * *', class: SyncJob, symbolize_args: yes, args: { region: west }, source: schedule,
  queue_name_prefix: shop, queue_name_delimiter: '.' }
nightly: { cron: '0 3 * * *', class: SyncJob }
zoned: { cron: '0 3 * * * UTC', class: SyncJob }",
    );
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
    let mut command = world.run_command(&["shop.default", "-r", ".", "-e", "production", "--config", "posse.rb"]);
    let daemon = world.spawn(command.env("TZ", "UTC")).ready();
    assert_eq!(world.await_ledger("synced", 1)[0]["region"], "west");
    let warning = daemon.await_line("reads the times of nightly in this host's time zone");
    assert_mentions(warning["message"].as_str().unwrap(), &["Asia/Tokyo"]);
}
