//! What a pool tells its operator and its runners. The simulator checks what becomes of the jobs.

use std::time::Duration;

use posse_config::{Concurrency, Level, MemoryLimit};
use posse_job::Job;
use posse_job::retry::Failure;
use posse_job::unique::{Deduplication, Until};
use posse_protocol::exchange::{Cancellation, News};
use posse_protocol::hosted::Interests;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Admission, Ended, Ending, Event, Kind, Order};
use posse_protocol::{JobId, Pause, RunnerId, StoreError, Target};

use super::rig::Rig;
use crate::Config;
use crate::effect::{Dropping, Effect, Exit, Note, Run};
use crate::input::{Input, Sample};
use crate::testing::Bench;

const COMPRESSED: &str = r#""compressed":true,"args":["x"]"#;

fn failed(class: &str, has_hooks: bool) -> Ending {
    Ending::Failed { failure: Failure::new(class, "boom").into(), has_hooks, changes: None }
}

fn exit_of(rig: &Rig) -> &Exit {
    let Some(Effect::Exit(exit)) = rig.effects.last() else { panic!("no exit is among {:?}", rig.effects) };
    exit
}

fn gone() -> Event {
    Event::Exited("SIGKILL".into())
}

fn native() -> Rig {
    let mut bench = Bench::new();
    bench.config.kinds = vec![Kind::Native];
    bench.settings().job_timeout = Some(Duration::from_secs(10));
    Rig::with(bench.config)
}

fn unique(until: Until, members: &str) -> String {
    let rules = Deduplication { until, ttl: 60.0, including_scheduled: false, reschedule_once: true };
    let job = rules.mark(&Job::parse(format!(r#"{{"jid":"a","args":[]{members}}}"#).as_bytes()).unwrap());
    job.as_str()[1..job.as_str().len() - 1].into()
}

impl Rig {
    fn look_again(&mut self) -> String {
        self.tell(Input::News(News::Unknown))
    }

    fn cancel(&mut self, jid: &str) -> String {
        self.controls.is_cancelling = true;
        self.exchanged.cancelled = vec![jid.into()];
        self.look_again()
    }

    fn pause(&mut self, class: &str) -> String {
        self.controls.pauses = vec![Pause { target: Target::Class(class.into()), until: None }];
        self.look_again()
    }

    fn answers(&self) -> Vec<Cancellation> {
        self.exchanges.iter().flat_map(|exchange| exchange.answers.values().copied()).collect()
    }
}

// ---- Starting

#[test]
fn a_pool_is_ready_only_with_a_runner_a_connection_and_a_lease() {
    let away = || Some(StoreError::Unavailable("no reply".into()));
    for (request_error, beat_error) in [(away(), None), (None, away())] {
        let mut rig = Rig { request_error, beat_error, ..Rig::starting(Bench::new().config) };
        assert_eq!(rig.hear(Event::Ready(Box::default())), "RunnerReady");
        (rig.request_error, rig.beat_error) = (None, None);
        assert_eq!(rig.wait(1.0), "Ready");
    }
}

#[test]
fn a_pool_that_cannot_start_says_why() {
    let cause_after = |act: fn(&mut Rig) -> String| {
        let mut rig = Rig::starting(Bench::new().config);
        let effects = act(&mut rig);
        rig.hear(gone());
        if effects.ends_with("Launch") {
            rig.tell(Input::Events(RunnerId(2), vec![gone()]));
        }
        (effects, exit_of(&rig).failure.as_ref().unwrap().message.clone())
    };
    let expected = |effects: &str, cause: &str| (effects.to_owned(), cause.to_owned());
    assert_eq!(cause_after(|rig| rig.tell(Input::Tick)), expected("", "the runner ended with SIGKILL"));
    assert_eq!(cause_after(|rig| rig.hear(Event::Refused(Failure::new("A", "typo").into()))), expected("", "typo"));
    let slow =
        |rig: &mut Rig| rig.tell(Input::Tick) + &rig.wait(Bench::new().config.settings.boot_timeout.as_secs_f64());
    assert_eq!(cause_after(slow), expected("BootTimedOut Kill Replacing Launch", crate::boot::TOO_SLOW));
    let refused = |rig: &mut Rig| rig.tell(Input::Response(Err(StoreError::Refused("NOPERM".into()))));
    assert_eq!(cause_after(refused), expected("Refused Quiet Kill", "NOPERM"));
}

#[test]
fn queues_that_the_app_adds_are_looked_at_once() {
    let mut rig = Rig::new();
    assert_eq!(rig.hear(Event::FoundQueues(vec!["default".into(), "new".into()])), "FoundQueues");
    assert_eq!(rig.looks.last().unwrap(), &["default", "new"]);
    assert_eq!(rig.hear(Event::FoundQueues(vec!["new".into()])), "");
    rig.exchanged.callback_queues = vec!["new".into()];
    rig.push("");
    let asked = rig.exchanges.iter().flat_map(|exchange| exchange.fetches.concat());
    assert_eq!(Vec::from_iter(asked.map(|take| take.source.to_string())), ["the queue default", "the queue new"]);
}

// ---- Runs

#[test]
fn a_run_is_logged_shown_and_counted() {
    let mut rig = Rig::new();
    let first = rig.run(r#""jid":"a""#);
    assert!(matches!(rig.effects[..], [Effect::Run(_, Run::Started { thread: 7, .. })]));
    let second = rig.run(r#""jid":"b","retry":true"#);
    rig.push(r#""jid":"c""#);
    assert_eq!(
        Vec::from_iter(rig.engine.running().map(|(job, queue)| format!("{} {queue}", job.jid()))),
        ["a default", "b default"]
    );
    assert_eq!(rig.engine.held().count(), 3);
    rig.wait(1.0);
    assert_eq!(
        Vec::from_iter(rig.beats.last().unwrap().work.iter().map(|work| (work.id, work.thread))),
        [(first, 7), (second, 7)]
    );

    rig.end(first, Ending::Done);
    let [Effect::Run(_, Run::Ended { took, cpu, failure: None, .. })] = rig.effects[..] else { panic!() };
    assert_eq!((took, cpu), (Duration::from_secs(3), Some(Duration::from_millis(2))));
    assert_eq!(rig.end(second, failed("Boom", false)), "Ended");
    rig.beats.clear();
    rig.wait(6.0);
    assert_eq!(Vec::from_iter(rig.beats.iter().map(|beat| (beat.processed, beat.failed))), [(2, 1), (0, 0)]);
}

#[test]
fn each_ending_has_its_line_in_the_log_and_its_place() {
    for (ending, effects, places, is_tallied) in [
        (Ending::Done, "Ended", "", true),
        (Ending::Skipped(Failure::new("Boom", "").into()), "Ended", "", true),
        (Ending::Continued, "Ended", "", false),
        (failed("Boom", false), "Ended", "At", true),
        (Ending::Cancelled, "Dropped", "", true),
        (Ending::Interrupted, "", "", false),
        (Ending::Unreadable, "Withdrawn Unreadable", "Dead", true),
    ] {
        let mut rig = Rig::new();
        let id = rig.run(r#""jid":"a","retry":true,"bid":"b""#);
        assert_eq!(rig.end(id, ending), effects);
        assert_eq!(rig.exchanges.iter().any(|exchange| !exchange.tallies.is_empty()), is_tallied, "{effects}");
        assert_eq!(rig.places(), places);
    }
}

#[test]
fn a_failed_job_asks_its_class_and_its_handlers_run_once_its_fate_is_stored() {
    let mut rig = Rig::new();
    let id = rig.run(r#""retry":0"#);
    assert_eq!(rig.end(id, failed("Boom", true)), "Ended Exhausted");
    for stray in [Event::Answered { id, answer: Box::default() }, Event::Released(id)] {
        assert_eq!(rig.tell(Input::Events(RunnerId(9), vec![stray])), "");
    }
    assert_eq!(rig.hear(Event::Answered { id, answer: Box::default() }), "Died Close");
    assert!(matches!(
        rig.effects[..],
        [Effect::Note(Note::Died { is_kept: true, .. }), Effect::Order(_, Order::Close { dead_job: Some(_), .. })]
    ));
    assert_eq!((rig.places(), rig.engine.held().count()), ("Dead".into(), 1));
    rig.hear(Event::Released(id));
    assert_eq!(rig.engine.held().count(), 0);
}

#[test]
fn a_native_job_that_is_interrupted_has_stopped_for_good() {
    let mut rig = native();
    let [late, cancelled] = [r#""jid":"a","retry":true"#, r#""jid":"b""#].map(|members| rig.run(members));
    assert_eq!(rig.cancel("b"), "Cancel");
    assert_eq!(rig.end(cancelled, Ending::Interrupted), "Dropped");
    assert_eq!(rig.wait(10.0), "Overdue Backtraces Abort Replacing Launch");
    assert_eq!((rig.end(late, Ending::Interrupted), rig.places()), ("Ended".into(), "At".into()));

    let plain = rig.run("");
    assert_eq!((rig.end(plain, Ending::Interrupted), rig.engine.held().count()), (String::new(), 1));
}

#[test]
fn a_ruby_job_that_is_interrupted_is_kept_until_its_runner_is_gone() {
    let mut bench = Bench::new();
    bench.settings().job_timeout = Some(Duration::from_secs(10));
    let mut rig = Rig::with(bench.config);
    let ids = [r#""jid":"a""#, r#""jid":"b""#].map(|members| rig.run(members));
    rig.wait(10.0);
    rig.cancel("b");
    assert_eq!(ids.map(|id| rig.end(id, Ending::Interrupted)), ["", ""]);
    assert_eq!(rig.hear(gone()), "RunnerGone Ended Dropped RunnerCrashed");
}

#[test]
fn the_log_says_whether_a_run_was_cut_short_by_a_crash() {
    for is_stop in [false, true] {
        let mut rig = Rig::new();
        rig.run("");
        if is_stop {
            rig.tell(Input::Orphaned);
        }
        rig.hear(gone());
        let [
            Effect::Note(Note::RunnerGone { crash, is_replaced, .. }),
            Effect::Run(_, Run::Interrupted { cause, is_crash, .. }),
            ..,
        ] = &rig.effects[..]
        else {
            panic!()
        };
        let expected = if is_stop { (None, false, "a stop", false) } else { (Some("SIGKILL"), true, "SIGKILL", true) };
        assert_eq!((crash.as_deref(), *is_replaced, cause.as_str(), *is_crash), expected);
    }
}

#[test]
fn a_job_that_cannot_be_inflated_fails_once_in_the_log_and_its_hooks_hear_of_that() {
    let mut rig = Rig::new();
    assert_eq!(rig.push(&format!(r#"{COMPRESSED},"retry":true"#)), "Inflate");
    let id = JobId(1);
    assert_eq!(rig.tell(Input::Inflated(id, Err(Failure::new("Damaged", "").into()))), "Started Ended Fail");
    assert_eq!(rig.hear(Event::Started(id, 0)), "");
    assert_eq!(rig.end(id, failed("Other", false)), "");
    let stored = rig.exchanges.iter().find_map(|exchange| exchange.puts.first()?.1.job.clone()).unwrap();
    assert_eq!(stored.get::<String>("error_class").unwrap(), "Damaged");
}

#[test]
fn a_failed_job_whose_hooks_lose_their_runner_waits_for_the_next_unless_they_had_begun() {
    for (has_begun, places) in [(false, ""), (true, "At")] {
        let mut rig = Rig::new();
        rig.push(&format!(r#"{COMPRESSED},"retry":true"#));
        rig.tell(Input::Inflated(JobId(1), Err(Failure::default().into())));
        if has_begun {
            rig.hear(Event::Started(JobId(1), 0));
        }
        assert_eq!(rig.hear(gone()), "RunnerGone RunnerCrashed");
        rig.wait(1.0);
        assert_eq!(rig.places(), places);
    }
}

#[test]
fn what_an_exchange_finds_amiss_is_logged() {
    let mut rig = Rig::new();
    rig.exchanged.oversized = 2;
    rig.exchanged.notices = vec![Job::empty()];
    assert_eq!(rig.push("not JSON"), "Oversized Unreadable Dropped");
    assert!(matches!(rig.effects[2], Effect::Run(_, Run::Dropped { why: Dropping::Cancelled, .. })));
    assert_eq!(rig.places(), "Dead");

    assert_eq!(rig.pause("A"), "Paused ReadReports");
    assert_eq!(rig.push(r#""class":"A","lock_digest":"d""#), "HiddenFromReaper");
    assert_eq!(rig.push(r#""class":"A""#), "");
    assert_eq!(rig.push(r#""class":"B","lock_digest":"d""#), "Task");
    assert_eq!(rig.pause("B"), "Paused Resumed");
}

#[test]
fn a_job_expires_only_once_its_time_has_passed() {
    let mut rig = Rig::new();
    assert_eq!([r#""expires_at":1000"#, r#""expires_at":999.9"#].map(|members| rig.push(members)), ["Task", "Dropped"]);
}

#[test]
fn a_dropped_job_is_reported_only_to_an_app_that_wants_to_know() {
    for (members, has_outcome_hooks, is_reported) in
        [("", false, false), ("", true, true), (r#","status_expiration":60"#, false, true)]
    {
        let interests = Interests { has_outcome_hooks, ..Interests::default() };
        let mut rig = Rig::with(Config { interests, ..Bench::new().config });
        rig.push(&format!(r#""expires_at":1{members}"#));
        let puts = rig.exchanges.iter().flat_map(|exchange| &exchange.puts);
        let reports = Vec::from_iter(puts.filter_map(|(_, put)| Some(put.report.as_ref()?.outcome)));
        assert_eq!(reports, Vec::from_iter(is_reported.then_some(posse_job::report::Ended::Expired)), "{members}");
    }
}

#[test]
fn an_expired_job_goes_to_the_apps_middleware_with_a_mark_and_has_no_start() {
    let interests = Interests { has_server_middleware: true, ..Interests::default() };
    let mut rig = Rig::with(Config { interests, ..Bench::new().config });
    assert_eq!(rig.push(r#""expires_at":1"#), "Task");
    let Effect::Task(_, task) = &rig.effects[0] else { panic!() };
    let id = task.id;
    assert!(task.job.is_truthy("posse_expired"));
    assert_eq!([rig.hear(Event::Started(id, 0)), rig.end(id, Ending::Cancelled)], ["", "Dropped"]);
    assert!(matches!(rig.effects[0], Effect::Run(_, Run::Dropped { why: Dropping::Expired, took: None, .. })));
}

#[test]
fn a_copy_that_waits_in_the_pool_goes_back_when_its_class_is_paused() {
    let mut rig = Rig::new();
    for class in ["A", "B"] {
        let members = format!(r#""class":"{class}","jid":"{class}""#);
        rig.run(&members);
        rig.push(&members);
    }
    rig.pause("A");
    assert_eq!((rig.places(), rig.engine.held().count()), ("Front".into(), 3));
}

#[test]
fn what_the_app_says_is_relayed_with_its_job() {
    let mut rig = Rig::new();
    let id = rig.run("");
    for id in [Some(id), None] {
        rig.hear(Event::Logged {
            id,
            level: Level::Info,
            message: String::new(),
            fields: Box::default(),
            stream: None,
        });
        assert!(matches!(&rig.effects[..], [Effect::Relay(_, job)] if job.is_some() == id.is_some()));
    }
    assert_eq!(rig.hear(Event::Described { class: "A".into(), loggable_arguments: Vec::new() }), "Relay");
}

#[test]
fn backtraces_are_logged_when_asked_for_and_once_for_an_overdue_job() {
    let mut bench = Bench::new();
    bench.settings().job_timeout = Some(Duration::from_secs(10));
    let mut rig = Rig::with(bench.config);
    let id = rig.run("");
    let traces = |line: &str| Event::Backtraces(vec![(id, vec![line.into()])]);
    assert_eq!(rig.hear(traces("unasked")), "");
    rig.wait(2.0);
    assert_eq!(rig.hear(Event::Inspected), "RunningJobs Backtraces");
    assert!(matches!(rig.effects[0], Effect::Note(Note::RunningJobs(1))));
    rig.hear(traces("asked"));
    assert!(matches!(rig.effects[..], [Effect::Run(_, Run::Traced { took, .. })] if took.as_secs() == 2));

    rig.wait(8.0);
    assert_eq!([rig.hear(traces("overdue")), rig.hear(traces("again"))], ["Traced", ""]);
    assert_eq!(rig.wait(5.0), "Stuck");
    rig.hear(gone());
    let Effect::Run(_, Run::Ended { failure: Some(failure), .. }) = &rig.effects[1] else { panic!() };
    assert_eq!((failure.class.as_str(), &failure.backtrace[..]), ("Posse::Timeout", &["overdue".to_owned()][..]));
}

#[test]
fn hooks_get_thirty_seconds_whatever_the_time_limit_and_are_not_told_to_stop() {
    let mut bench = Bench::new();
    bench.settings().job_timeout = Some(Duration::from_secs(1));
    let mut rig = Rig::with(bench.config);
    let id = rig.run(r#""retry":true"#);
    rig.end(id, failed("Boom", true));
    assert_eq!([rig.wait(34.9), rig.wait(0.1)], ["", "StuckInHooks Replacing Launch"]);
}

// ---- Cancelling and locks

#[test]
fn a_cancelled_job_is_asked_to_stop_and_then_made_to() {
    let mut rig = Rig::new();
    let id = rig.run(r#""jid":"a""#);
    rig.run(r#""jid":"b""#);
    assert_eq!([rig.cancel("a"), rig.cancel("a")], ["ReadReports Cancel", ""]);
    assert_eq!(rig.exchanges.last().unwrap().cancellable, ["a", "b"]);
    assert_eq!([rig.wait(1.9), rig.wait(0.1)], ["", "Unheeded Backtraces Abort Replacing Launch"]);
    rig.end(id, Ending::Done);
    assert_eq!(rig.answers(), [Cancellation::Finished]);
}

#[test]
fn a_cancelled_job_that_has_not_started_never_does() {
    let mut rig = Rig::new();
    rig.push(&format!(r#""jid":"a",{COMPRESSED}"#));
    assert_eq!((rig.cancel("a"), rig.answers()), ("ReadReports Dropped".into(), vec![Cancellation::Cancelled]));
    rig.push(r#""jid":"b""#);
    let Effect::Task(_, task) = &rig.effects[0] else { panic!() };
    let id = task.id;
    assert_eq!([rig.cancel("b"), rig.hear(Event::Started(id, 0))], ["", "Started Cancel"]);
}

#[test]
fn notices_of_cancelled_jobs_are_asked_for_until_there_are_none() {
    let mut rig = Rig::new();
    rig.exchanged.notices = vec![Job::empty()];
    rig.cancel("");
    assert_eq!(Vec::from_iter(rig.exchanges.iter().map(|exchange| exchange.wants_notices)), [true, true]);
}

#[test]
fn a_lock_that_must_outlast_its_run_is_renewed_for_two_leases() {
    let renewals = |members: &str| {
        let mut rig = Rig::new();
        rig.run(members);
        rig.wait(25.0);
        Vec::from_iter(rig.exchanges.iter().flat_map(|exchange| &exchange.renewals).map(|lock| lock.ttl.as_secs()))
    };
    assert_eq!(renewals(&unique(Until::Executed, "")), [60; 3]);
    assert_eq!([renewals(&unique(Until::Executing, "")), renewals("")], [[0; 0]; 2]);
}

// ---- sidekiq-throttled

#[test]
fn a_job_of_an_unknown_class_is_classified_and_the_answer_is_remembered() {
    let mut bench = Bench::new();
    bench.config.gems.throttled = Some(Vec::new());
    let mut rig = Rig::with(bench.config);
    assert_eq!(rig.push(&format!(r#""class":"A",{COMPRESSED}"#)), "Inflate");
    assert_eq!(rig.tell(Input::Inflated(JobId(1), Ok(Job::empty()))), "Classify");
    assert_eq!(rig.hear(Event::Classified { id: JobId(1), throttle: None }), "Inflate");
    assert_eq!(rig.hear(Event::Admitted { id: JobId(1), admission: Admission::Granted }), "");
    assert_eq!([rig.push(r#""class":"A""#), rig.push(r#""class":"B""#)], ["Task", "Classify"]);
    rig.wait(4.9);
    assert_eq!(rig.places(), "");
    rig.wait(0.2);
    assert_eq!(rig.places(), "Lane", "it goes on without the answer");
}

// ---- Pace

#[test]
fn a_plain_success_waits_a_moment_for_company_and_a_failure_does_not() {
    let mut rig = Rig::new();
    let ids = ["", r#""retry":true"#].map(|members| rig.run(members));
    rig.exchanges.clear();
    rig.end(ids[0], Ending::Done);
    rig.wait(0.009);
    assert_eq!(rig.exchanges.len(), 0);
    rig.wait(0.001);
    assert_eq!(rig.exchanges.len(), 1);
    rig.end(ids[1], failed("Boom", false));
    assert_eq!(rig.exchanges.len(), 2);
}

#[test]
fn short_jobs_earn_a_larger_fetch_and_so_do_those_that_only_pass_through() {
    let next_share = |rig: &mut Rig| {
        rig.push("");
        rig.exchanges.iter().rev().map(|exchange| exchange.room()).find(|room| *room > 0).unwrap()
    };
    let mut rig = Rig::new();
    let id = rig.run("");
    rig.hear(Event::Ended(Ended { id, ending: Ending::Done, micros: 1, cpu_micros: None, fields: None }));
    assert_eq!(next_share(&mut rig), 6);

    for members in [r#""class":"A""#, r#""expires_at":1"#] {
        let mut rig = Rig::new();
        rig.pause("A");
        rig.push(members);
        assert_eq!(next_share(&mut rig), 6);
    }
}

#[test]
fn under_auto_only_the_serving_rubys_cpu_time_lowers_the_thread_count() {
    for (kind, runner, threads) in [(Kind::Ruby, 1, 18), (Kind::Ruby, 2, 20), (Kind::Native, 1, 20)] {
        let mut bench = Bench::new();
        bench.settings().concurrency = Concurrency::Auto { min: 2, max: 50 };
        bench.config.capsules[0].concurrency = 50;
        bench.config.kinds = vec![kind];
        let mut rig = Rig::with(bench.config);
        for second in 0..2 {
            rig.tell(Input::Computed(RunnerId(runner), Duration::from_secs(second)));
            rig.wait(1.0);
        }
        assert_eq!(rig.engine.threads(), threads);
    }
}

// ---- Trouble

#[test]
fn a_pool_that_redis_refuses_says_so_until_that_ends() {
    let refusal = || Some(StoreError::Refused("NOPERM".into()));
    for (request_error, beat_error, note, recovery) in
        [(refusal(), None, "Refused", "Accepted"), (None, refusal(), "BeatRefused", "")]
    {
        let mut rig = Rig { request_error, beat_error, ..Rig::new() };
        assert_eq!(rig.wait(10.0), note);
        assert_eq!(rig.engine.trouble().unwrap(), "is refused by Redis: NOPERM");
        assert_eq!(rig.beats.last().unwrap().trouble, rig.engine.trouble());
        assert_eq!(rig.push(""), "");
        (rig.request_error, rig.beat_error) = (None, None);
        assert_eq!(rig.wait(1.0), "Task");
        assert_eq!((rig.wait(5.0), rig.engine.trouble()), (recovery.into(), None));
    }
}

#[test]
fn a_pool_whose_log_is_not_read_takes_no_job_and_says_so_after_a_second() {
    let mut rig = Rig::new();
    rig.tell(Input::LogCongested(true));
    assert_eq!(rig.push(""), "");
    let mut trouble_after = |seconds| {
        rig.wait(seconds);
        rig.tell(Input::Sample(RunnerId::FIRST, Sample::default()));
        rig.engine.trouble()
    };
    assert_eq!([0.0, 0.9, 0.1].map(&mut trouble_after), [None, None, Some("is waiting for its log to be read".into())]);
    assert_eq!(rig.tell(Input::LogCongested(false)), "Task");
}

#[test]
fn a_silent_runner_gets_no_job_until_it_speaks() {
    let mut rig = Rig { answers_pings: false, ..Rig::new() };
    assert_eq!([rig.wait(6.9), rig.wait(0.1), rig.push("")], ["", "Silent", ""]);
    assert_eq!(rig.engine.trouble().unwrap(), "is waiting for a runner");
    assert_eq!([rig.hear(Event::Synced(rig.now)), rig.hear(Event::Pong)], ["", "Answering Task"]);
    rig.tell(Input::Command(Command::Quiet));
    rig.hear(gone());
    assert_eq!(rig.engine.trouble(), None);
}

#[test]
fn a_runner_is_not_blamed_for_the_time_that_its_pool_was_away() {
    let mut rig = Rig { answers_pings: false, ..Rig::new() };
    rig.wait(2.0);
    rig.now = rig.now + Duration::from_secs(60);
    assert_eq!([rig.tell(Input::Tick), rig.wait(4.9), rig.wait(0.1)], ["", "", "Silent"]);
}

#[test]
fn a_runner_that_answers_and_starts_no_job_is_replaced() {
    let mut rig = Rig::new();
    rig.wait(1.0);
    rig.push("");
    assert_eq!([rig.wait(9.9), rig.wait(0.1)], ["", "Sync"]);
    assert_eq!(rig.hear(Event::Synced(rig.now)), "Stalled Quiet Shutdown Exit Replacing Launch");
}

#[test]
fn a_runner_that_is_over_its_memory_is_named_with_its_jobs_once_it_has_run_any() {
    let mut bench = Bench::new();
    let second = Duration::from_secs(1);
    bench.settings().memory_limit =
        Some(MemoryLimit { hard: Some(100), soft: None, grace: second, interval: second, wait: None });
    let mut rig = Rig::with(bench.config);
    let heavy = || Input::Sample(RunnerId::FIRST, Sample { resident_bytes: 101, is_stopped: false });
    assert_eq!(rig.tell(heavy()), "");
    rig.run("");
    rig.push("");
    assert_eq!(rig.tell(heavy()), "OverMemory Replacing Launch");
    assert!(
        matches!(&rig.effects[0], Effect::Note(Note::OverMemory { bytes: 101, limit: 100, running, .. }) if running.len() == 1)
    );
}

#[test]
fn a_new_runner_is_shown_in_an_early_beat() {
    let mut rig = Rig::new();
    rig.wait(1.0);
    rig.beats.clear();
    assert_eq!(rig.hear(Event::Leaving), "Quiet Shutdown Exit");
    assert_eq!([rig.wait(0.499), rig.wait(0.001)], ["", "Replacing Launch"]);
    let mut hear = |runner, event| rig.tell(Input::Events(RunnerId(runner), vec![event]));
    assert_eq!([hear(1, Event::Leaving), hear(1, Event::Quieted)], ["", ""]);
    assert_eq!(hear(2, Event::Refused(Failure::default().into())), "RunnerRefused");
    hear(2, Event::Ready(Box::default()));
    assert_eq!(rig.beats.len(), 1);
}

#[test]
fn a_change_to_the_controls_is_answered_with_an_early_beat() {
    let mut rig = Rig::new();
    let beats = ["", "1", "1"].map(|version| {
        rig.wait(1.0);
        rig.beats.clear();
        rig.controls.version = version.into();
        rig.look_again();
        rig.beats.len()
    });
    assert_eq!(beats, [0, 1, 0]);
}

// ---- Stopping

#[test]
fn the_web_uis_signals_are_obeyed() {
    for (signal, effects) in [
        ("TSTP", "Quiet Quiet"),
        ("TERM", "AwaitingJobs Quiet Quiet Shutdown"),
        ("HUP", "AskedToReload Reload"),
        ("TTIN", "RunningJobs Backtraces"),
        ("USR1", ""),
    ] {
        let mut rig = Rig::new();
        rig.run("");
        rig.pulse.signal = Some(signal.into());
        assert_eq!(rig.wait(5.0), effects);
    }
}

#[test]
fn a_stop_says_once_that_it_waits_for_jobs_and_only_if_there_are_any() {
    let mut rig = Rig::new();
    assert_eq!(rig.tell(Input::Command(Command::Stop)), "Quiet Quiet Shutdown Exit");
    let mut rig = Rig::new();
    rig.run("");
    assert_eq!(rig.tell(Input::Command(Command::Retire)), "Quiet Quiet Shutdown");
    assert_eq!([(); 2].map(|()| rig.tell(Input::Command(Command::Stop))), ["AwaitingJobs", ""]);
    assert_eq!([rig.wait(24.9), rig.wait(0.1)], ["", "Interrupting Interrupt"]);
    assert!(matches!(rig.effects[0], Effect::Note(Note::Interrupting { count: 1, is_stop: true, .. })));
}

#[test]
fn a_runner_that_is_quieted_and_then_signalled_stops_its_pool() {
    let mut rig = Rig::new();
    assert_eq!(rig.hear(Event::Quieted), "Quiet Quiet");
    rig.wait(1.0);
    assert!(rig.beats.last().unwrap().is_quiet);
    assert_eq!(rig.tell(Input::Events(RunnerId(9), vec![Event::Leaving])), "");
    assert_eq!(rig.hear(Event::Leaving), "Quiet Shutdown Exit");
    rig.hear(Event::Claims(vec!["port 1".into()]));
    assert_eq!(rig.hear(Event::ShutDown), "ShutDown");
    assert!(matches!(&rig.effects[0], Effect::Notify(Notice::ShutDown(claims)) if claims == &["port 1"]));
    assert_eq!([rig.wait(24.9), rig.wait(0.1)], ["", "HooksTimedOut Kill"]);
    assert_eq!([rig.hear(gone()), rig.tell(Input::Orphaned)], ["RunnerGone Exit", ""]);
}

#[test]
fn only_a_stop_tells_native_workers_that_their_time_is_limited() {
    for (command, effects) in
        [(Command::Retire, "Quiet ShutDown"), (Command::Stop, "AwaitingJobs Quiet Shutdown ShutDown")]
    {
        let mut rig = native();
        rig.run("");
        assert_eq!(rig.tell(Input::Command(command)), effects);
    }
}

#[test]
fn an_exit_says_whether_the_pool_can_be_forgotten() {
    for (error, has_last_beat, leaves_jobs) in [
        (None, true, false),
        (Some(StoreError::Unavailable("no reply".into())), false, true),
        (Some(StoreError::Revoked), false, false),
    ] {
        let mut rig = Rig::new();
        rig.run("");
        let is_revoked = matches!(error, Some(StoreError::Revoked));
        rig.request_error = error;
        assert_eq!(rig.look_again(), if is_revoked { "LeaseLost Quiet Kill" } else { "" });
        assert_eq!(rig.tell(Input::Orphaned), if is_revoked { "Orphaned" } else { "Orphaned Quiet Kill" });
        rig.hear(gone());
        if leaves_jobs {
            assert_eq!([rig.wait(3.9), rig.wait(0.1)], ["", "Exit"]);
        }
        assert_eq!((exit_of(&rig).last_beat.is_some(), exit_of(&rig).leaves_jobs), (has_last_beat, leaves_jobs));
    }
}

#[test]
fn a_retiring_pool_keeps_its_last_outcome_until_redis_is_back_or_it_is_stopped() {
    for is_stopped in [false, true] {
        let mut rig = Rig::new();
        let id = rig.run("");
        rig.tell(Input::Command(Command::Retire));
        rig.request_error = Some(StoreError::Unavailable("no reply".into()));
        rig.end(id, Ending::Done);
        rig.hear(Event::Exited("exit status 0".into()));
        assert_eq!(rig.wait(100.0), "");
        match is_stopped {
            true => _ = rig.tell(Input::Command(Command::Stop)),
            false => rig.request_error = None,
        }
        assert_eq!((rig.wait(4.0).as_str(), exit_of(&rig).leaves_jobs), ("Exit", is_stopped));
    }
}

#[test]
fn one_recovery_is_under_way_at_a_time() {
    let mut rig = Rig::new();
    let finding_strays = |rig: &mut Rig| {
        rig.pulse.has_stray_jobs = true;
        rig.wait(5.0)
    };
    assert_eq!([finding_strays(&mut rig), finding_strays(&mut rig)], ["Recover", ""]);
    rig.tell(Input::Recovered);
    assert_eq!([rig.wait(5.0), finding_strays(&mut rig)], ["", "Recover"]);
}
