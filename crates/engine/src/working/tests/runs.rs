//! How a pool starts, and what it logs, shows and tells the app of each run.

use posse_job::key::KeyId;
use posse_protocol::exchange::{Fetched, Hold, Left, Taken, Verdict};
use posse_protocol::{Lane, Source, Waitlist};

use super::*;
use crate::testing::waitlist;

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

#[test]
fn a_throttled_lane_gets_a_verdict_on_a_job_that_the_gem_is_not_asked_about() {
    let list = waitlist(Waitlist::THROTTLED);
    // The first job starts, the second goes to another lane, and the third is dropped.
    let members = [r#""class":"Free""#, r#""class":"Fair","args":["acme"]"#, r#""class":"Free","jid":"cancelled""#];
    for members in members {
        let mut bench = Bench::new();
        bench.config.gems.throttled = Some(Vec::new());
        bench.settings().workers.entry("Fair".into()).or_default().flow.fair_by = "args.0".parse().ok();
        let mut rig = Rig::with(bench.config);
        for class in ["Free", "Fair"] {
            rig.push(&format!(r#""class":"{class}""#));
            let [Effect::Order(_, Order::Classify { id, .. })] = rig.effects[..] else { panic!("{:?}", rig.effects) };
            rig.hear(Event::Classified { id, throttle: None });
        }

        let lane = Lane { list: list.clone(), key: KeyId::NONE };
        let hold = Hold { id: JobId(99), source: Source::Lane(lane.clone()), is_large: false };
        rig.exchanged.fetched = vec![Fetched {
            capsule: 0,
            source: Source::Waitlist(list.clone()),
            taken: vec![Taken { hold, payload: Ok(Job::parse(format!("{{{members}}}").as_bytes()).unwrap()) }],
            due_at: Vec::new(),
            left: Left::Nothing,
            is_for_sorting: false,
            is_reserved: false,
        }];
        rig.cancel("cancelled");
        rig.wait(0.1);
        let verdicts = Vec::from_iter(rig.exchanges.iter().flat_map(|exchange| exchange.verdicts.clone()));
        assert_eq!(verdicts, [(lane, Verdict::Next)], "{members}");
    }
}
