//! Sidekiq's own Web UI, in a real browser.

use std::process::Stdio;

use crate::support::*;

#[test]
fn the_web_ui_shows_and_steers_a_pool() {
    for (ruby, major) in sidekiqs() {
        let (world, port) = (World::on(&ruby), free_port());
        let _web = world
            .spawn(world.command(&ruby).arg(source("tests/apps/web.rb")).arg(port.to_string()).stderr(Stdio::null()));
        world.write("initializer.rb", "Chatty.sidekiq_retry_in { 10_000 }");
        let chatty = |jid, steps| job_of("Chatty", jid, steps);
        world.redis.push_all([
            with(act("dead", &["raise_until calm"]), json!({ "retry": 0 })),
            chatty("retrying", &["raise"]),
            act("busy", &["await go"]),
        ]);
        world.push(with(act("waiting", &[]), json!({ "queue": "unworked" })));
        world.redis.tell(&["ZADD", "schedule", "4102441200", &chatty("later", &[]).to_string()]);
        let mut daemon = world.run(&["default", "--lease", "6"]);
        world.redis.await_size("dead", 1);
        until("the Web UI", || try_http(port, "GET", "/", "").is_some());
        let browser = Browser::open(&world);
        let page = |path: &str| browser.visit(&format!("http://127.0.0.1:{port}/{path}"));

        until("the job to show on Busy", || page("busy").contains("await go"));
        for (path, words) in [
            ("busy", "posse"),
            ("queues", "unworked"),
            ("retries", "RuntimeError: boom"),
            ("scheduled", "Chatty"),
            ("morgue", "not yet"),
        ] {
            assert_mentions(&page(path), &[words]);
        }

        world.write("calm", "");
        browser.click("td input[name='key[]']");
        browser.click("input[name=retry], button[name=retry]");
        assert_eq!(world.await_ledger("finish", 1)[0]["jid"], "dead");

        page("busy");
        browser.click("table [name=quiet]");
        daemon.await_line("is quiet");
        world.write("go", "");
        until("Busy to show the quiet", || page("busy").contains("quiet"));
        browser.click("table [name=stop]");
        daemon.await_nth(2, ") is ready");
        daemon.stop();

        if major >= 7 {
            assert_mentions(&page("metrics"), &["Act", "Chatty"]);
            let totals = world.ruby("require 'sidekiq/metrics/query'; Sidekiq::Metrics::Query.new.top_jobs(minutes: 5).job_results['Act'].totals.slice('p', 'f')");
            assert_eq!(totals, json!({ "p": 3, "f": 1 }));
        }
    }
}
