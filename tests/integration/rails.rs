//! A real Rails application, on each version of Sidekiq.

use crate::support::*;

const RUN: [&str; 4] = ["-r", ".", "-e", "production"];

#[test]
fn a_batched_background_migration_survives_a_term_and_a_kill() {
    let world = shop("ruby");
    console(&world, "Order.create_table(2000); BackfillWorker.perform_async(0)");
    let reach = |after: u32| until("the batch", || world.ledger("batch").iter().any(|batch| batch["after"] == after));
    ["hold-500", "hold-1200"].iter().for_each(|name| world.write(name, ""));
    let start = || world.run(&[&RUN[..], &["--lease", "2"]].concat());

    let mut daemon = start();
    reach(500);
    daemon.stop();
    std::fs::remove_file(world.path("hold-500")).unwrap();
    let daemon = start();
    reach(1200);
    until("the batch before it to be settled", || world.redis.held() == 1);
    kill_together([daemon.pid(), daemon.pool(), daemon.runner()]);
    std::fs::remove_file(world.path("hold-1200")).unwrap();
    let _daemon = start();
    world.await_ledger("backfilled", 1);
    assert_eq!(console(&world, "[Order.count, Order.where('cents = dollars * 100').count]"), json!([2000, 2000]));
    assert_eq!((world.ledger("batch").len(), world.path("Gemfile.lock").exists()), (22, true));
}

#[test]
fn a_child_that_an_active_job_forks_runs_none_of_its_parents_handlers() {
    const FORKING: &str = "
        class ForkingJob < ActiveJob::Base
          retry_on IOError, wait: 0
          after_perform { Ledger.note('after', jid: arguments.first) }

          def perform(ending)
            return Process.wait(fork { ForkingJob.perform_now('inline') }) if ending == 'block'
            return if ending == 'inline'

            child = fork or return (raise IOError if ending == 'raise')
            Ledger.note('child', jid: \"#{ending} #{Process.wait2(child).last.exitstatus}\")
          end
        end";
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write("app/jobs/forking_job.rb", FORKING);
        console(&world, "%w[raise return block].each { |ending| ForkingJob.perform_later(ending) }; nil");
        let mut daemon = world.run(&[&RUN[..], &["-c", "1"]].concat());
        daemon.await_nth(3, ": done");
        daemon.stop();
        assert_eq!(world.jids("child"), ["raise 1", "return 0"]);
        assert_eq!(world.jids("after"), ["raise", "return", "inline", "block"]);
        assert_eq!(world.redis.size("queue:default") + world.redis.size("schedule"), 0);
    }
}

#[test]
fn active_job_mail_current_attributes_and_database_pools_work() {
    for (ruby, major) in sidekiqs() {
        let world = shop(&ruby);
        world.expect_errors(&["Error performing ShopJob", "Discarded ShopJob"]);
        world.write("config/initializers/setting.rb", "Ledger.note('setting', value: (Sidekiq::VERSION < '7' ? Sidekiq.options : Sidekiq.default_configuration)[:shop_setting]) if Sidekiq.server?");
        console(
            &world,
            r#"Order.create_table(1)
               Current.set(shopper: "ann") { ShopJob.perform_later("plain", Order.first) }
               %w[flaky pointless broken].each { |task| ShopJob.perform_later(task) }
               ReceiptMailer.receipt(Order.first).deliver_later; nil"#,
        );
        let daemon = world.run(&RUN);
        assert_eq!(world.await_ledger("flaky", 2)[1]["executions"], 2);
        let plain = &world.await_ledger("plain", 1)[0];
        assert_eq!(
            json!([plain["shopper"], plain["order"], world.await_ledger("pointless", 1)[0]["shopper"]]),
            json!(["ann", 1, null])
        );
        until("the mail", || {
            std::fs::read_to_string(world.path("mail/ann@example.com")).is_ok_and(|mail| mail.contains("Order 1"))
        });
        assert_eq!(daemon.await_line(": fail")["class"], "ShopJob", "Sidekiq {major}");
        assert_eq!(world.ledger("setting")[0]["value"], "from the file");

        // database.yml allows two connections, and sidekiq.yml six threads.
        console(&world, "7.times { ShopJob.perform_later('crowd') }");
        world.await_ledger("crowd", 6);
        outlast(&world, 2);
        assert!(
            world.ledger("crowd").len() == 6
                && daemon.saying(": fail").iter().all(|line| line["exception.class"] == "RuntimeError")
        );
    }
}

#[test]
fn code_is_reloaded_in_development() {
    let world = shop("ruby");
    let _daemon = world.run(&["-r", "."]);
    for version in 1..=2 {
        world.write(
            "app/jobs/edited.rb",
            format!("class Edited; include Sidekiq::Worker; def perform = Ledger.note('ran', version: {version}); end"),
        );
        world.push(job_of("Edited", "job", &[]));
        assert_eq!(world.await_ledger("ran", version)[version - 1]["version"], version);
    }
}

#[test]
fn the_catalogue_lists_sidekiq_jobs_and_active_jobs() {
    let world = shop("ruby");
    world.posse(&["catalog"]).ok();
    let routes: Value = serde_json::from_str(&world.posse(&["routes", "--json"]).ok()).unwrap();
    let expected =
        json!({ "BackfillWorker": "default", "ShopJob": "default", "ActionMailer::MailDeliveryJob": "mailers" });
    assert_eq!(with(routes.clone(), expected), routes);
    world.posse(&["catalog", "--check"]).ok();
    world.write("app/jobs/new_job.rb", "class NewJob < ActiveJob::Base; queue_as :new; def perform; end; end");
    world.posse(&["catalog", "--check"]).refused(&["out of date for NewJob"]);
}
