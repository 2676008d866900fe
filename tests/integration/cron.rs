//! Recurring jobs.

use std::fs;

use crate::support::*;

const CHECK: &str = "check --config posse.rb";
/// The `faketime` command is no use, since it fails if a killed process with its pid has left a semaphore behind.
const FAKETIME: &str = "/usr/$LIB/faketime/libfaketime.so.1";

fn scheduled(schedule: &str) -> World {
    let world = World::new();
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'");
    world.write("schedule.yml", schedule);
    world
}

/// Sets the wall clock of the daemons that [`with_false_clock`] starts.
fn set_clock(world: &World, time: f64) {
    world.write("clock.new", format!("{:+}", (time - now()).round()));
    fs::rename(world.path("clock.new"), world.path("clock")).unwrap();
}

/// A daemon without Ruby, which works none of the queues that the schedule fills.
fn with_false_clock(world: &World) -> Daemon {
    let settings = "posse['schedule'] = 'schedule.yml'; posse['workers'] = { 'Idle' => { 'command' => ['true'] } }";
    world.write("posse.rb", settings);
    let mut command = world.command(POSSE);
    command.args(["run", "idle", "--config", "posse.rb"]).env("LD_PRELOAD", FAKETIME);
    command.env("FAKETIME_TIMESTAMP_FILE", world.path("clock"));
    world.spawn(command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1")).ready()
}

fn ticks(world: &World, queue: &str) -> Vec<f64> {
    world.redis.jobs(&format!("queue:{queue}")).iter().map(|job| job["scheduled_at"].as_f64().unwrap()).collect()
}

/// Moves the clock to a whole hour or minute, and waits until the schedule's last entry has seen it.
fn pass(world: &World, time: f64) {
    set_clock(world, time + 1.0);
    until("the clock to strike", || ticks(world, "witness").last() == Some(&time));
}

#[test]
fn three_daemons_fire_each_fixed_time_once_when_the_clocks_change() {
    // 2026-03-08T03:00-04:00, the end of the gap, and 2026-11-01T01:59-04:00, the first of two.
    let (spring, autumn) = (1_772_953_200.0, 1_793_512_740.0);
    let world = scheduled(
        "spring: {cron: '30 2 * * * America/New_York', class: A, queue: spring}
autumn: {cron: '59 1 * * * America/New_York', class: A, queue: autumn}
witness: {cron: '* * * * *', class: A, queue: witness}",
    );
    set_clock(&world, spring - 1200.0);
    let _daemons = [0, 1, 2].map(|_| with_false_clock(&world));
    until("the schedule to start", || world.redis.ask::<usize>(&["HLEN", "posse:1:ticks"]) == 3);
    for time in [spring, spring + 1800.0, autumn, autumn + 3600.0, autumn + 3660.0] {
        pass(&world, time);
    }
    // 01:59 was also the minute before the gap.
    assert_eq!((ticks(&world, "spring"), ticks(&world, "autumn")), (vec![spring], vec![spring - 60.0, autumn]));
    assert!(ticks(&world, "witness").is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn a_tick_that_every_daemon_missed_is_made_up_for_five_minutes() {
    let hour = 1_699_999_200.0;
    let world =
        scheduled("hourly: {cron: '0 * * * *', class: A}\nwitness: {cron: '* * * * *', class: A, queue: witness}");
    for (time, missed) in [(hour - 600.0, 0), (hour + 120.0, 0), (hour + 3600.0 + 600.0, 1), (hour + 3600.0 + 900.0, 0)]
    {
        set_clock(&world, time);
        let mut daemon = with_false_clock(&world);
        until("the schedule to start", || world.redis.ask::<usize>(&["HLEN", "posse:1:ticks"]) == 2);
        pass(&world, time + 60.0);
        daemon.stop();
        assert_eq!(daemon.saying("hourly was missed").len(), missed);
    }
    assert_eq!(ticks(&world, "default"), [hour]);
}

#[test]
fn a_host_whose_clock_is_ahead_does_not_hold_up_the_others() {
    let world = scheduled("tick: {cron: '* * * * * *', class: A}");
    set_clock(&world, now() + 86_400.0);
    with_false_clock(&world).await_line("ahead of Redis's");
    set_clock(&world, now());
    let _daemon = with_false_clock(&world);
    until("a tick", || world.redis.size("queue:default") > 0);
    assert!(ticks(&world, "default").iter().all(|tick| *tick < now() + 60.0));
}

#[test]
fn a_tick_is_routed_and_has_a_fresh_context_and_its_classs_options() {
    let world = scheduled(
        "- {name: routed, cron: '* * * * * *', class: UrgentWorker, args: {a: 1}, date_as_argument: true}
- {name: own, cron: '* * * * * *', klass: Own, args: '[\"raise\"]'}
- {name: active, cron: '* * * * * *', class: Active, args: [7]}
- {name: unused, cron: '* * * * * *', class: Act, status: disabled}",
    );
    world.write(
        "posse.rb",
        "posse['schedule'] = 'schedule.yml'; sidekiq['routing_rules'] = [['urgency=high', 'urgent']]",
    );
    world.write("all_queues.yml", "- {worker_name: UrgentWorker, urgency: high}");
    world.write(
        "initializer.rb",
        "require 'active_job'
         class Own < Act; sidekiq_options queue: 'own', retry: 0; end
         class Active < ActiveJob::Base; queue_as :own; def perform(number) = Ledger.note('active', number: number); end",
    );
    let _daemon = world.run(&["own", "--config", "posse.rb"]);
    until("two ticks", || world.redis.size("queue:urgent") >= 2 && world.redis.size("dead") >= 1);
    let jobs = world.redis.jobs("queue:urgent");
    assert_eq!(json!([jobs[0]["meta.caller_id"], jobs[0]["args"][0]]), json!(["Cronjob", { "a": 1 }]));
    assert!(jobs[0]["correlation_id"] != jobs[1]["correlation_id"] && jobs[0]["args"][1].is_f64());
    assert_eq!(world.await_ledger("active", 1)[0]["number"], 7);
    assert_eq!(world.redis.size("queue:default") + world.redis.size("retry"), 0);
}

#[test]
fn a_schedule_that_is_unreadable_or_doubled_stops_the_start() {
    for (schedule, words) in [
        ("tidy: {cron: every day at five, class: Act}", "tidy: cannot read the cron"),
        ("tidy: {cron: '0 0 * * * Europe/Atlantis', class: Act}", "no time zone"),
        ("tidy: {cron: '0 0 * * *', clas: Act}", "did you mean class"),
        ("tidy: {cron: '<%= 5 %> 0 * * *', class: Act}", "line 1 has ERB"),
    ] {
        let world = scheduled(schedule);
        Finished::of(&mut world.run_command(&["default", "--config", "posse.rb"]), b"")
            .refused(&["schedule.yml", words]);
    }

    let world = scheduled("ours: {cron: '0 0 * * *', class: Act, args: [1]}");
    world.write("initializer.rb", "require 'sidekiq-cron'");
    world.write("config/schedule.yml", "other: {cron: '0 0 * * *', class: Act, args: [2]}");
    world.run(&["default", "--config", "posse.rb"]).stop();
    world.write("config/schedule.yml", "theirs: {cron: '0 0 * * *', class: Act, args: [1]}");
    let refusal = Finished::of(&mut world.run_command(&["default", "--config", "posse.rb"]), b"");
    assert!(refusal.code == Some(1) && refusal.out.contains("would both enqueue theirs."), "{refusal:?}");
}

/// Asserts that `posse check` shows the runs that fugit would, and returns how many entries there are.
fn compare_with_fugit(world: &World) -> usize {
    let schedule = posse_json(world, CHECK)["schedule"].take();
    world.write("ours.json", schedule.to_string());
    // Time has passed since the check, so fugit starts from just before our first run and must also find no earlier one.
    let differences = world.ruby(
        "require 'fugit'
         JSON.parse(File.read('ours.json')).reject do |entry|
           cron, ours = Fugit.parse_cron(entry['cron']), entry['next'].map { |time| Time.iso8601(time) }
           steady = ours.map { |time| cron.timezone&.period_for(time)&.observed_utc_offset }.uniq.one?
           cron.previous_time(ours[0]).to_t <= Time.now && ours.size == 3 &&
             (!steady || [ours[0] - 1, *ours.take(2)].map { |time| cron.next_time(time).to_t } == ours)
         end",
    );
    assert_eq!(differences, json!([]));
    schedule.as_array().unwrap().len()
}

#[test]
fn next_runs_agree_with_fugit() {
    let expressions = [
        "*/7 * * * *",
        "/15 * * * *",
        "15/30 2-5 * * *",
        "0 24 * * *",
        "5,10 9 * JAN,jul mon-fri",
        "0 0 * * 7",
        "0 0 13 * 5",
        "0 0 */2 * 1",
        "0 0 L * *",
        "0 0 last * *",
        "0 0 * * mon#2",
        "0 0 * * fri#-1",
        "10 */5 3 * * *",
        "0 0 29 2 *",
        "@noon",
        "@midnight",
        "@hourly",
        "@weekly",
        "@yearly",
        "0 9 * * * Asia/Tokyo",
        "0 9 * * * +05:30",
        "0 12 * * * America/New_York",
        "0 22-2 * * *",
        "0 0 * * fri-mon",
        "0 3 */1 * mon",
        "0 3 * * 3/2",
        "0 3 1 * 0-6",
        "0 9 * * * +0900",
        "0 20-24 * * *",
        "0 22-2/2 * * *",
        "0 0 -7-L * *",
        "0 0 * * tue#-2",
        "15/30 * * * *",
    ];
    let entries = expressions.map(|cron| json!({ "name": cron, "cron": cron, "class": "A" }));
    let world = scheduled(&json!(entries[..]).to_string());
    assert_eq!(compare_with_fugit(&world), expressions.len());
    assert_mentions(&world.posse(&["check", "--config", "posse.rb"]).ok(), &["NEXT RUNS", "T09:00:00+09:00"]);
}

#[test]
fn gitlabs_schedule_loads_and_agrees_with_fugit() {
    let Some(path) = gitlab_file("schedule-19.3.yml") else { return };
    let world = scheduled(&fs::read_to_string(path).unwrap());
    assert_eq!(compare_with_fugit(&world), 114);
    assert_mentions(&posse_json(&world, CHECK)["warnings"].to_string(), &["has an empty cron"]);
}

#[test]
fn a_last_tick_in_the_future_is_dropped_with_a_warning() {
    let world = scheduled("often: {cron: '* * * * * *', class: Act}");
    world.redis.tell(&["HSET", "posse:1:ticks", "often", &(now() + 3600.0).to_string()]);
    let daemon = world.run(&["default", "--config", "posse.rb"]);
    daemon.await_line("the last tick of the recurring job often");
    world.await_ledger("finish", 1);
}
