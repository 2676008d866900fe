//! A batch never reports a false success, and never hangs.

use crate::support::*;

/// The events so far, in order of their names.
fn events(world: &World) -> Vec<String> {
    let mut events = Vec::from_iter(world.ledger("told").iter().map(|told| told["what"].as_str().unwrap().to_owned()));
    events.sort();
    events
}

fn await_events(world: &World, wanted: &[&str]) {
    world.await_ledger("told", wanted.len());
    until("the queue to drain", || world.redis.size("queue:default") + world.redis.held() == 0);
    assert_eq!(events(world), wanted);
}

/// Each Ruby whose Rails defers pushes until a commit, with a Rails app that has batches.
fn deferring_shops() -> impl Iterator<Item = World> {
    sidekiqs().into_iter().filter(|(_, major)| *major >= 7).map(|(ruby, _)| {
        let world = shop(&ruby);
        world.write("config/initializers/batches.rb", format!("require '{}'", source("tests/apps/batches.rb")));
        world
    })
}

#[test]
fn jobs_that_wait_for_a_commit_are_members_and_a_rollback_leaves_nothing() {
    for world in deferring_shops() {
        let totals = console(
            &world,
            "later = ->(count) { count.times { ShopJob.perform_later('plain') } }
             undone = ->(&block) { Order.transaction(requires_new: true) { block.call; raise ActiveRecord::Rollback } }
             stored = -> { Sidekiq::BatchSet.new.size + Sidekiq::Queue.new.size }
             undone.call { told('undone') { later.call(2); Noop.perform_async; told('child') { later.call(1) } } }
             Order.transaction { (told('raised') { later.call(2); raise } rescue nil) }
             early = stored.call
             Order.transaction do
               told('around') { later.call(2); Noop.perform_async; undone.call { later.call(5) } }
               told('parent') { told('child') { later.call(600) }; undone.call { told('undone') { later.call(1) } } }
               twice = Sidekiq::Batch.new.tap { |batch| batch.description = 'twice' }
               twice.jobs { later.call(1) }
               twice.jobs { Noop.perform_async }
               early += stored.call
             end
             told('within') { Order.transaction { later.call(1) }; undone.call { later.call(5) } }
             Sidekiq.default_job_options['client_class'] = Sidekiq::TransactionAwareClient
             undone.call { told('undone') { Noop.perform_async } }
             told('aware') { undone.call { Noop.perform_async }; Order.transaction { Noop.perform_async } }
             again = Sidekiq::Batch.new.enqueue_on(:success, ShopJob, 'plain').tap { |batch| batch.description = 'again' }
             (Order.transaction { |it| it.after_commit { raise }; again.jobs { later.call(3) } } rescue nil)
             Order.transaction { again.jobs { later.call(1) } }
             [early, Sidekiq::Queue.new.size, Sidekiq::BatchSet.new.to_h { |s| [s.description, [s.total, s.complete?]] }]",
        );
        let open = |total| json!([total, false]);
        let batches = json!({ "around": open(3), "parent": open(0), "child": open(600), "twice": open(2), "within": open(1),
                "aware": open(1), "again": open(1) });
        assert_eq!(totals, json!([0, 608, batches]));
        assert_eq!(world.redis.size("posse:3:holds"), 0);
    }
}

#[test]
fn a_parent_outlasts_a_crash_while_its_member_fills_a_child() {
    let world = batch_app("ruby");
    world.expect_errors(&[KILLED]);
    world.ruby("told('parent') { Act.perform_async('fan_out') }");
    let _daemon = world.run(&["default"]);
    await_events(&world, &["parent complete", "parent finish"]);
}

#[test]
fn a_batch_ends_once_its_client_has_died_but_not_while_that_is_only_slow() {
    let world = batch_app("ruby");
    let _daemon = world.run(&["default", "--no-log-jobs"]);
    let client = |name: &str| {
        let script =
            format!("told('{name}') {{ 501.times {{ Noop.perform_async }}; sleep 0.05 until File.exist?('go') }}");
        world.spawn(world.command("ruby").args(["-r", &source("tests/apps/act.rb"), "-e", &script]))
    };
    let _slow = client("slow");
    world.redis.await_size("posse:3:holds", 1);
    let dying = client("dead");
    world.redis.await_size("posse:3:holds", 2);
    dying.signal(Signal::KILL);
    await_events(&world, &["dead complete", "dead finish"]);
    world.write("go", "");
    await_events(&world, &["dead complete", "dead finish", "slow complete", "slow finish", "slow success"]);
}

#[test]
fn a_block_that_a_full_redis_cuts_short_lets_its_batch_finish_and_a_refused_block_can_be_repeated() {
    let world = batch_app("ruby");
    let errors = world.ruby(
        "ask = ->(*words) { Sidekiq.redis { |redis| redis.call(*words) } }
         full = (told('full') { 1100.times { |n| ask.call('CONFIG', 'SET', 'maxmemory', 1) if n == 700; Noop.perform_async } } rescue $!)
         ask.call('CONFIG', 'SET', 'maxmemory', 0)
         ask.call('SET', 'schedule', 'text')
         again = Sidekiq::Batch.new.on(:success, Told, 'name' => 'again')
         fill = -> { again.jobs { Noop.perform_async; Noop.perform_in(0.1) } }
         broken = (fill.call rescue $!)
         ask.call('DEL', 'schedule')
         fill.call
         [full.message[/OOM/], broken.message, again.status.total]",
    );
    assert_eq!(errors, json!(["OOM", "the key schedule has the wrong type", 2]));
    let _daemon = world.run(&["default", "--no-log-jobs"]);
    await_events(&world, &["again success", "full complete", "full finish"]);
}

#[test]
fn every_way_of_killing_or_deleting_in_sidekiqs_api_ends_a_member_and_frees_its_lock() {
    for (ruby, major) in sidekiqs() {
        let world = batch_app(&ruby);
        let ways = world.ruby(
            "Posse.install
             class Once < Act; include Posse::Worker; sidekiq_options queue: 'rows'; idempotent!; deduplicate :until_executed, including_scheduled: true; end
             set, queue = -> { Sidekiq::ScheduledSet.new }, Sidekiq::Queue.new('rows')
             { kill: -> { set.call.first.kill }, kill_all: -> { set.call.kill_all }, delete: -> { set.call.first.delete },
               by_jid: -> { set.call.then { |jobs| jobs.delete(jobs.first.score, jobs.first.jid) } }, clear: -> { set.call.clear },
               queued_delete: -> { queue.first.delete }, queued_clear: -> { queue.clear } }.to_h do |name, way|
               next [name, 'dead'] if name == :kill_all && !set.call.respond_to?(name)
               batch = Sidekiq::Batch.new
               batch.jobs { name.start_with?('queued') ? Once.perform_async : Once.perform_in(600) }
               way.call
               status = batch.status
               [name, status.total == 1 && status.finished? && !status.success? && (status.dead? ? 'dead' : 'cancelled')]
             end",
        );
        let ended = json!({ "kill": "dead", "kill_all": "dead", "delete": "cancelled", "by_jid": "cancelled",
            "clear": "cancelled", "queued_delete": "cancelled", "queued_clear": "cancelled" });
        assert_eq!((ways, world.redis.keys("posse:1:unique:*").len()), (ended, 0), "Sidekiq {major}");
    }
}

#[test]
fn deleting_held_back_members_in_sidekiqs_api_ends_their_batch() {
    let world = batch_app("ruby");
    posse_text(&world, "pause --class Act");
    world.ruby("told('a') { 300.times { Act.perform_async } }");
    let _daemon = world.run(&["default"]);
    await_in_lanes(&world, 300);
    let pending = "Sidekiq::BatchSet.new.first.pending";
    let script = format!("queue = Sidekiq::Queue.new; queue.first.delete; [{pending}, queue.clear && {pending}]");
    assert_eq!(world.ruby(&script), json!([299, 0]));
    until("the batch to finish", || posse_json(&world, "batches list")[0]["finish_at"].is_number());
}

#[test]
fn a_job_for_another_redis_is_refused_and_another_pool_of_the_same_redis_is_not() {
    for (ruby, _) in sidekiqs() {
        let (world, other) = (batch_app(&ruby), World::new());
        let results = world.ruby(&format!(
            "['{}', '{}'].map do |url|
               pool = Sidekiq::RedisConnection.create(url: url, size: 20)
               Sidekiq::Batch.new.jobs {{ Sidekiq::Client.via(pool) {{ Noop.perform_async }} }}.size
             rescue ArgumentError => e
               e.message[/Noop is for another Redis/]
             end",
            other.redis.url(),
            world.redis.url().replace("127.0.0.1", "localhost")
        ));
        assert_eq!(results, json!(["Noop is for another Redis", 1]));
        assert_eq!([&world, &other].map(|world| world.redis.size("queue:default")), [1, 0]);
    }
}

#[test]
fn a_callback_goes_to_its_members_queue_unless_it_has_been_given_one() {
    let world = batch_app("ruby");
    let queues = world.ruby(
        "row = -> { Noop.set(queue: 'rows').perform_async }
         native = -> { Sidekiq::Client.push('class' => 'Crab::Resize', 'args' => [], 'queue' => 'native') }
         chosen = Sidekiq::Batch.new.on(:success, Told).tap { |batch| batch.callback_queue = :chosen; batch.jobs(&row) }
         own = Sidekiq::Batch.new.enqueue_on(:success, Noop).tap { |batch| batch.jobs(&row) }
         bids = [told('rows', &row), told('parent') { told('child', &row) }, told('native', &native), chosen.bid, own.bid]
         callback = ->(bid) { JSON.parse(Sidekiq.redis { |redis| redis.hget(\"posse:2:batch:#{bid}\", 'on_success') }).first }
         bids.map(&callback).map { |one| [one['queue'], JSON.parse(one['payload'])['queue']].uniq.join } << Sidekiq::Batch.new(chosen.bid).callback_queue",
    );
    assert_eq!(queues, json!(["rows", "rows", "default", "chosen", "default", "chosen"]));
}

#[test]
fn a_member_knows_its_batch_on_any_thread_and_inline_jobs_still_run() {
    for (is_plain, ruby) in on_each_sidekiq([false, true]) {
        let world = batch_app(&ruby);
        let _server = if is_plain { world.sidekiq(&[]) } else { world.run(&["default"]) };
        world
            .ruby("Act.perform_inline if Sidekiq::VERSION >= '7'; told('a') { Act.perform_async('add_from_threads') }");
        await_events(&world, &["a complete", "a finish", "a success"]);
        assert_eq!(world.ledger("told")[0]["counts"], json!([3, 0, 0]));
    }
}

#[test]
fn clearing_the_members_queue_keeps_the_callback() {
    let world = batch_app("ruby");
    world.ruby("told('a') { 600.times { Act.perform_async } }; Sidekiq::Queue.new.clear; nil");
    let _daemon = world.run(&["default"]);
    await_events(&world, &["a complete", "a finish"]);
}

#[test]
fn a_member_that_swallows_its_cancellation_has_not_succeeded() {
    let world = batch_app("ruby");
    world.ruby("told('a') { Act.perform_async('swallow') }");
    let _daemon = world.run(&["default"]);
    let jid = world.await_ledger("start", 1)[0]["jid"].as_str().unwrap().to_owned();
    assert_eq!(posse_json(&world, &format!("cancel {jid}"))["stopped"], 1);
    await_events(&world, &["a complete", "a finish"]);
}

#[test]
fn an_active_job_can_be_a_callback() {
    for (ruby, _) in sidekiqs() {
        let world = shop(&ruby);
        world.write("config/initializers/batches.rb", format!("require '{}'", source("tests/apps/batches.rb")));
        console(
            &world,
            "Order.create_table(1); Sidekiq::Batch.new.enqueue_on(:success, ShopJob, 'plain', Order.first).jobs {}",
        );
        let _daemon = world.run(&["-r", ".", "-e", "production"]);
        assert_eq!(world.await_ledger("plain", 1)[0]["order"], 1);
    }
}
