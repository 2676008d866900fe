//! Batches.

use crate::support::*;

fn make(world: &World, script: &str) -> String {
    world.ruby(script).as_str().unwrap().to_owned()
}

/// Waits for this many callbacks, and for all work to be done. Those of one moment may run in any order.
fn told(world: &World, count: usize) -> Vec<String> {
    world.await_ledger("told", count);
    until("the queue to drain", || world.redis.size("queue:default") + world.redis.held() == 0);
    let mut events =
        Vec::from_iter(world.ledger("told").iter().map(|entry| entry["what"].as_str().unwrap().to_owned()));
    events.sort();
    events
}

#[test]
fn each_event_comes_once_and_in_its_time_under_posse_and_plain_sidekiq() {
    let rubies = sidekiqs();
    for (ruby, is_plain) in rubies.iter().flat_map(|(ruby, _)| [(ruby, false), (ruby, true)]) {
        let world = batch_app(ruby);
        let _server = if is_plain { world.sidekiq(&[]) } else { world.run(&["default"]) };
        let jobs = "Act.perform_async('add await go'); Act.set(retry: 0).perform_async('raise_until mended'); Act.set(retry: 5).perform_async('once raise')";
        let bid = make(&world, &format!("told('a') {{ {jobs} }}"));
        world.await_ledger("told", 1);
        until("the others to have had their turn", || {
            batch_counts(&world, &bid) == [4, 1, 3, 1, 0] && world.redis.size("retry") == 1
        });
        assert_eq!(world.ledger("told").len(), 1);

        world.write("go", "");
        assert_eq!(told(&world, 2), ["a complete", "a death"]);
        posse_text(&world, "jobs retry retry --yes");
        assert_eq!(told(&world, 3), ["a complete", "a death", "a finish"]);
        assert_mentions(&posse_text(&world, "batches list"), &[&bid, "failed", "4/4"]);
        assert_mentions(
            &world
                .ruby(&format!("(Sidekiq::Batch.new('{bid}').jobs {{ Act.perform_async }} rescue $!.message)"))
                .to_string(),
            &["has finished"],
        );

        world.write("mended", "");
        assert_mentions(&posse_text(&world, &format!("batches retry {bid} --yes")), &["Retried 1 jobs"]);
        assert_eq!(told(&world, 4), ["a complete", "a death", "a finish", "a success"]);
        assert_eq!(world.ledger("told")[3]["counts"], json!([4, 0, 0]));
        assert!(world.redis.lasting_keys().iter().all(|key| key.starts_with("posse:1:")));
    }
}

#[test]
fn a_job_that_runs_twice_counts_once() {
    let world = batch_app("ruby");
    let bid = make(&world, "told('a') { Act.perform_async; Act.perform_async('await go') }");
    let first = world.redis.jobs("queue:default").into_iter().find(|job| job["args"] == json!([])).unwrap();
    world.push(first);
    let _daemon = world.run(&["default"]);
    world.await_ledger("finish", 2);
    until("both runs to be settled", || world.redis.held() == 1);
    assert_eq!((batch_counts(&world, &bid), world.ledger("told").len()), ([2, 1, 1, 0, 0], 0));
    world.write("go", "");
    assert_eq!(told(&world, 3), ["a complete", "a finish", "a success"]);
}

#[test]
fn a_parent_waits_for_its_children_and_for_what_their_callbacks_add() {
    let world = batch_app("ruby");
    let first =
        "first = Sidekiq::Batch.new; first.on(:success, 'Told#go_on'); first.jobs { Act.perform_async('await go') }";
    let bid = make(&world, &format!("told('parent') {{ {first}; told('empty') {{}} }}"));
    let _daemon = world.run(&["default", "-c", "2"]);
    world.await_ledger("told", 3);
    assert_eq!(posse_json(&world, &format!("batches show {bid}"))["child_count"], 2);
    world.write("go", "");
    assert_eq!(told(&world, 9).len(), 9);
    let names =
        Vec::from_iter(world.ledger("told").iter().map(|entry| entry["what"].as_str().unwrap()[..5].to_owned()));
    assert_eq!(names, [["empty"; 3], ["secon"; 3], ["paren"; 3]].concat());
}

#[test]
fn jobs_that_are_expired_deduplicated_deleted_or_cancelled_let_a_batch_finish() {
    let world = batch_app("ruby");
    let unique = "class Once < Act; include Posse::Worker; sidekiq_options queue: 'default'; idempotent!; deduplicate :until_executed; end; Posse.install";
    let jobs = "Act.set(expires_in: 0.001).perform_async; 2.times { Once.perform_async }";
    world.write("initializer.rb", format!("require '{}'; {unique}", source("tests/apps/batches.rb")));
    let whole = make(&world, &format!("told('whole') {{ {jobs} }}"));
    let cut = make(&world, "told('cut') { Act.perform_in(600); ChattyWorker.perform_async('await never') }");
    let _daemon = world.run(&["default"]);
    world.await_ledger("told", 3);
    assert_eq!(batch_counts(&world, &whole), [2, 1, 0, 0, 0]);

    posse_text(&world, "jobs delete schedule --yes");
    posse_text(&world, "cancel --class ChattyWorker --yes");
    assert_eq!(told(&world, 5), ["cut complete", "cut finish", "whole complete", "whole finish", "whole success"]);
    assert_eq!(batch_counts(&world, &cut), [2, 0, 0, 0, 2]);
}

#[test]
fn cancelling_a_batch_reaches_its_children_and_members_that_are_lost() {
    let world = batch_app("ruby");
    let bid = make(
        &world,
        "told('parent') { Act.perform_in(600); told('child') { 30.times { Act.perform_async('await never') } } }",
    );
    world.redis.tell(&["DEL", "schedule"]);
    let _daemon = world.run(&["default", "-c", "3"]);
    world.await_ledger("start", 3);
    assert_mentions(&posse_text(&world, &format!("batches cancel {bid} --yes")), &["Cancelled 30 jobs"]);
    assert_eq!(told(&world, 4), ["child complete", "child finish", "parent complete", "parent finish"]);
    assert_eq!(batch_counts(&world, &bid), [1, 0, 0, 0, 1]);
    world.posse(&["batches", "show", "none"]).refused(&["there is no batch none"]);
}

#[test]
fn a_large_batch_cannot_end_while_it_is_being_filled_and_an_error_spoils_it() {
    let world = batch_app("ruby");
    let _daemon = world.run(&["default"]);
    let fill = "501.times { Noop.perform_async }; sleep 0.01 until Sidekiq::BatchSet.new.first.succeeded == 500";
    world.ruby(&format!(
        "told('small') {{ Noop.perform_async; raise }} rescue nil; told('large') {{ {fill}; raise }} rescue nil"
    ));
    assert_eq!(told(&world, 2), ["large complete", "large finish"]);
    assert_eq!(posse_json(&world, "batches list").as_array().unwrap().len(), 1);
}

#[test]
fn invalidation_reaches_children_and_a_batchs_data_expires() {
    let world = batch_app("ruby");
    let child = "child = Posse::Batch.new; child.linger = 1; child.jobs { Act.perform_async('validity') }";
    let bid =
        make(&world, &format!("b = Posse::Batch.new; b.linger = 1; b.jobs {{ {child} }}; b.invalidate_all; b.bid"));
    let _daemon = world.run(&["default"]);
    assert_eq!(world.await_ledger("validity", 1)[0]["is_valid"], false);
    until("its data to expire", || {
        ["batch:*", "members:*", "batches"].iter().all(|key| world.redis.keys(&format!("posse:2:{key}")).is_empty())
    });
    assert_eq!(world.ruby(&format!("(Posse::Batch.new('{bid}') rescue $!.class.name)")), "Posse::Batch::NoSuchBatch");
}

#[test]
fn rust_makes_nested_batches_of_any_kind_of_job() {
    let world = World::new();
    let daemon = world.spawn(&mut rusty(&world, &["run", "default", "-r", &source("tests/apps/act.rb")])).ready();
    world.push(with(act("maker", &[]), json!({ "class": "Crab::RustyWorker", "args": ["batch", 1200] })));
    world.await_ledger("start", 1);
    until("the parent's own jobs", || {
        posse_json(&world, "batches list").as_array().unwrap().iter().any(|batch| batch["succeeded"] == 1200)
    });
    assert!(daemon.saying(" has 1").is_empty());
    world.write("go", "");
    daemon.await_line("parent has 1200 of 1200");
    assert_eq!(
        Vec::from_iter(daemon.saying(" has 1").iter().map(|line| line["message"].clone())),
        ["child has 1 of 1", "parent has 1200 of 1200"]
    );
}

#[test]
fn a_rails_app_imports_a_csv_file_through_a_kill() {
    let world = shop("ruby");
    world.expect_errors(&["StatementInvalid"]);
    world.write("config/initializers/posse.rb", format!("require '{}'", source("clients/ruby/lib/posse.rb")));
    Finished::of(world.command("cp").args(["-r", &source("examples/csv_import/app"), "."]), b"").ok();
    world.write("orders.csv", (1..=600).fold("id,dollars\n".to_owned(), |text, id| format!("{text}{id},{}\n", id * 2)));
    // The 301st order cannot be stored until the test says so, and Active Job retries it once.
    world.write(
        "config/initializers/hold.rb",
        "Rails.application.config.to_prepare { ImportRowsJob.before_perform { |job|
           next unless job.arguments[0][0]['id'] == '301'
           Ledger.note('held'); sleep 0.01 until File.exist?('go')
           File.exist?('busy') || File.write('busy', '').then { raise ActiveRecord::StatementInvalid, 'locked' } } }",
    );
    let bid = console(&world, "Order.create_table(1); Order.delete_all; CsvImport.start('orders.csv')");
    let start = || world.run(&["-r", ".", "-e", "production", "--lease", "2"]);
    let daemon = start();
    world.await_ledger("held", 1);
    kill_together([daemon.pid(), daemon.pool(), daemon.runner()]);
    world.write("go", "");
    let _daemon = start();
    let report = wait_for("the report", || {
        std::fs::read_to_string(world.path("orders.csv.report")).ok().filter(|text| text.ends_with('\n'))
    });
    assert_eq!(report, "600 orders worth 360600 dollars\n");
    assert_eq!(posse_json(&world, &format!("batches show {}", bid.as_str().unwrap()))["state"], "succeeded");
}

#[test]
fn only_a_block_that_runs_to_its_end_is_stored_and_a_batch_may_be_entered_again() {
    let world = batch_app("ruby");
    world.ruby(
        "again = Posse::Batch.new; again.jobs { again.jobs { Act.perform_async('again') } }
         catch(:out) { told('thrown') { Act.perform_async('thrown'); throw :out } }
         Thread.new { told('killed') { Act.perform_async('killed'); Thread.exit } }.join
         again.jobs { Act.perform_async('outer'); (again.jobs { Act.perform_async('inner'); raise } rescue nil) }
         whole = Posse::Batch.new; whole.autoflush = nil
         whole.jobs { Posse::Batch.new.jobs { 600.times { Act.perform_async('child') } }; raise } rescue nil",
    );
    let mut stored = Vec::from_iter(world.redis.jobs("queue:default").iter().map(|job| job["args"][0].to_string()));
    stored.sort();
    assert_eq!(stored, [r#""again""#, r#""outer""#]);
    let _daemon = world.run(&["default"]);
    until("it to succeed", || posse_json(&world, "batches list")[0]["state"] == "succeeded");
    let batches = posse_json(&world, "batches list");
    assert_eq!(
        (batches.as_array().unwrap().len(), &batches[0]["total"], &batches[0]["parent_bid"]),
        (1, &json!(2), &Value::Null)
    );
}

#[tokio::test]
async fn a_part_whose_answer_was_lost_is_not_added_twice() {
    let world = World::new();
    let client = posse::Client::builder().redis_url(world.redis.url()).build().unwrap();
    let job = || posse::NewJob::new("Act", [0]).unwrap();
    let mut batch = client.new_batch(posse::NewBatch::new()).unwrap();
    for _ in 0..1000 {
        batch.add(job()).await.unwrap();
    }
    // The second part waits in Redis's socket, and is stored after its client has given up.
    signal(world.redis.pid(), Signal::STOP);
    assert!(batch.add(job()).await.is_err());
    signal(world.redis.pid(), Signal::CONT);
    world.redis.await_size("queue:default", 1000);

    batch.add(job()).await.unwrap();
    let bid = batch.close().await.unwrap();
    assert_eq!((world.redis.size("queue:default"), batch_counts(&world, &bid)[0]), (1001, 1001));
}

#[test]
fn a_batch_keeps_the_arguments_that_each_job_had_when_it_was_given() {
    for (ruby, _) in sidekiqs() {
        let world = batch_app(&ruby);
        world.ruby(
            "ids, text, batch = [1], +'first', Sidekiq::Batch.new
             batch.enqueue_on(:success, 'Noop', ids)
             ids << 2
             batch.jobs do
               Noop.perform_async(ids, { 'text' => text })
               Sidekiq::Client.push_bulk('class' => Noop, 'args' => [[ids], [text]])
               ids.clear
               text.replace('second')
             end",
        );
        let stored: Vec<String> = world.redis.ask(&["LRANGE", "queue:default", "0", "-1"]);
        let jobs = Vec::from_iter(stored.iter().rev().map(|text| serde_json::from_str::<Value>(text).unwrap()));
        let arguments = Vec::from_iter(jobs.iter().map(|job| job["args"].clone()));
        assert_eq!(arguments, [json!([[1, 2], { "text": "first" }]), json!([[1, 2]]), json!(["first"])]);
        assert!(jobs.iter().all(|job| job["enqueued_at"].is_number()), "{jobs:?}");

        let key = format!("posse:2:batch:{}", jobs[0]["bid"].as_str().unwrap());
        let callbacks: Value = serde_json::from_str(&world.redis.ask::<String>(&["HGET", &key, "on_success"])).unwrap();
        let callback: Value = serde_json::from_str(callbacks[0]["payload"].as_str().unwrap()).unwrap();
        assert_eq!(callback["args"], json!([[1]]));
    }
}
