//! `-c auto`.

use crate::support::*;

fn waiting(count: usize) -> impl Iterator<Item = Value> {
    (0..count).map(|number| act(&format!("waits-{number}"), &["await go"]))
}

#[test]
fn threads_follow_the_jobs_within_their_bounds() {
    let (world, port) = (World::new(), free_port());
    // Threads that compress let go of Ruby's lock, so between them they can use more than a core.
    world.write(
        "initializer.rb",
        "require 'zlib'; class Act; NOISE = Random.bytes(1 << 20); def do_compute = Zlib.deflate(NOISE); end",
    );
    let bounds = ["-c", "auto", "--min-concurrency", "8", "-m", "30"];
    let mut daemon = world.run(&[&["default", "--metrics-address", &port.to_string()], &bounds[..]].concat());
    let threads = || total(&scrape(port), "sidekiq_concurrency", &[]) as usize;

    world.redis.push_all(waiting(40));
    world.await_ledger("start", 30);
    until("the gauge", || threads() == 30);
    assert_eq!((world.ledger("start").len(), world.redis.size("queue:default")), (30, 10));
    world.write("go", "");
    world.await_ledger("finish", 40);

    // Where the kernel shares the CPU by session, the other tests would leave the runner less than one. Only root may
    // raise a share, and the kernel may have none.
    _ = std::fs::write(format!("/proc/{}/autogroup", daemon.runner()), "-15");
    world.redis.push_all((0..20_000).map(|number| act(&format!("computes-{number}"), &["compute"])));
    until("the fewest threads", || threads() == 8);
    world.redis.tell(&["DEL", "queue:default"]);
    daemon.stop();
    assert!(daemon.saying("replacing").is_empty());
}

#[test]
fn the_database_pool_is_the_upper_bound() {
    for (ruby, major) in sidekiqs() {
        let world = shop(&ruby);
        world.write("config/database.yml", "production: { adapter: sqlite3, database: shop.sqlite3, pool: 9 }");
        console(&world, "Order.create_table(1); 9.times { ShopJob.perform_later('crowd') }");
        let daemon = world.run(&["-r", ".", "-e", "production", "-c", "auto"]);
        daemon.await_line("-c auto stops at 7 threads, since the app's database pool has 9 connections");
        world.await_ledger("crowd", 7);
        outlast(&world, 1);
        assert_eq!(world.ledger("crowd").len(), 7, "Sidekiq {major}");
    }
}

#[test]
fn a_database_pool_that_was_enlarged_is_told_as_it_was_set() {
    let world = shop("ruby");
    world.write("config/database.yml", "production: { adapter: sqlite3, database: shop.sqlite3, pool: 5 }");
    let daemon = world.run(&["-r", ".", "-e", "production", "-c", "auto"]);
    daemon
        .await_line("stops at 5 threads, since the app's database pool has 5 connections, which Posse has raised to 7");
}

#[test]
fn the_operators_maximum_holds_against_the_apps_own_count() {
    let world = World::on(&sidekiqs().pop().unwrap().0);
    world.write(
        "initializer.rb",
        "Sidekiq.configure_server { |c| c.respond_to?(:concurrency=) ? c.concurrency = 80 : c.options[:concurrency] = 80 }",
    );
    let _daemon = world.run(&["default", "-c", "auto", "-m", "10"]);
    assert_eq!(world.ruby("Sidekiq::ProcessSet.new.map { |process| process['concurrency'] }"), json!([10]));
}

#[test]
fn bounds_that_make_no_sense_are_refused() {
    let world = World::new();
    let check = |flags: &[&str]| world.posse(&[&["check", "default", "-c"], flags].concat());
    check(&["automatic"]).refused(&["a whole number, or auto"]);
    check(&["auto", "--min-concurrency", "9", "-m", "8"]).refused(&["at most max_concurrency"]);
    check(&["auto", "--stock-sidekiq"]).refused(&["cannot be auto with stock_sidekiq"]);
}

#[test]
fn check_shows_the_bounds_and_the_units_that_apply() {
    let shown = World::new().posse(&["check", "default", "-c", "auto", "--max-rss", "900"]).ok();
    let shown = Vec::from_iter(shown.split_whitespace()).join(" ");
    assert_mentions(&shown, &["min_concurrency 5 ", "max_concurrency 50 ", "max_rss 900 MiB", "max_job_size 256 MiB"]);
}
