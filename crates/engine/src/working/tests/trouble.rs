//! What a pool does when Redis, its log or its runner is in trouble.

use super::*;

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

#[test]
fn a_pool_whose_runner_was_slow_to_start_has_no_trouble_once_it_is_ready() {
    let mut rig = Rig::starting(Bench::new().config);
    for _ in 0..2 {
        rig.tell(Input::Sample(RunnerId::FIRST, Sample::default()));
        rig.wait(1.0);
    }
    assert_eq!(rig.hear(Event::Ready(Box::default())), "RunnerReady Ready");
    assert_eq!(rig.engine.trouble(), None);
}
