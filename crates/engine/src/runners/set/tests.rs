//! When runners are launched, and how they hand over.

use super::*;
use crate::testing::Bench;

/// A runner with one job, whose successor has just been launched.
fn replacing() -> (Bench, Jobs, Runners, [RunnerId; 2]) {
    let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
    let (mut runners, old, new) = (Runners::new(&bench.cx()), RunnerId::FIRST, RunnerId(2));
    runners.ready(&mut bench.cx(), old);
    bench.run(&mut jobs, 1, "");
    runners.taint(old, &Job::parse(b"{}").unwrap(), &Failure::default());
    runners.tend(&mut bench.cx(), &jobs, true);
    (bench, jobs, runners, [old, new])
}

#[test]
fn a_successor_loads_beside_its_predecessor_and_starts_after_its_shutdown_hooks() {
    let (mut bench, jobs, mut runners, [old, new]) = replacing();
    assert!(bench.saw("Launch") && runners.serving(Kind::Ruby) == Some(old));

    runners.loaded(new, bench.now);
    runners.tend(&mut bench.cx(), &jobs, true);
    assert!(bench.saw("Shutdown"));
    runners.tend(&mut bench.after(1.0), &jobs, true);
    assert!(!bench.saw("Start"));

    runners.shut_down(old);
    runners.tend(&mut bench.cx(), &jobs, true);
    assert!(bench.saw("Start"));
    runners.ready(&mut bench.cx(), new);
    assert_eq!((runners.serving(Kind::Ruby), runners.started().count()), (Some(new), 2));
}

#[test]
fn a_predecessor_that_keeps_a_port_past_its_shutdown_hooks_must_be_gone_first() {
    let (mut bench, jobs, mut runners, [old, new]) = replacing();
    runners.loaded(new, bench.now);
    runners.claimed(&mut bench.cx(), old, vec!["port 1".into()]);
    runners.shut_down(old);
    runners.tend(&mut bench.cx(), &jobs, true);
    assert!(bench.saw("Evicting"));
    runners.tend(&mut bench.after(1.0), &jobs, true);
    assert!(!bench.saw("Start"));

    runners.exited(&mut bench.cx(), old, "exit status 0".into());
    runners.tend(&mut bench.cx(), &jobs, true);
    assert!(bench.saw("Start") && runners.max_copies(&bench.cx(), Kind::Ruby) == 1);
}

/// The seconds, in steps of a twentieth, until another runner is launched. `None` is more than ten minutes.
fn until_launch(bench: &mut Bench, jobs: &Jobs, runners: &mut Runners) -> Option<f64> {
    bench.take_effects();
    let is_launched = |step: &u32| {
        bench.after(if *step == 0 { 0.0 } else { 0.05 });
        Vec::from_iter(runners.started()).into_iter().for_each(|runner| runners.pong(runner, bench.now));
        runners.tend(&mut bench.cx(), jobs, true);
        bench.take_effects().iter().any(|effect| matches!(effect, crate::Effect::Launch(..)))
    };
    (0..12_000).find(is_launched).map(|step| f64::from(step) / 20.0)
}

#[test]
fn runners_that_keep_dying_are_launched_less_often_until_one_has_worked() {
    let (mut bench, jobs) = (Bench::new(), Jobs::default());
    let mut runners = Runners::new(&bench.cx());
    let waits = [(1, None), (2, None), (3, Some(9.0)), (4, Some(10.0))].map(|(id, worked)| {
        if worked.is_some() {
            runners.ready(&mut bench.cx(), RunnerId(id));
        }
        runners.exited(&mut bench.after(worked.unwrap_or(60.0)), RunnerId(id), "SIGKILL".into());
        until_launch(&mut bench, &jobs, &mut runners).unwrap()
    });
    assert_eq!(waits, [0.1, 0.2, 0.4, 0.05]);

    runners.ready(&mut bench.cx(), RunnerId(5));
    runners.signalled(&mut bench.cx(), RunnerId(5));
    runners.exited(&mut bench.cx(), RunnerId(5), "SIGTERM".into());
    assert_eq!(until_launch(&mut bench, &jobs, &mut runners), Some(0.5), "it was leaving anyway");
}

#[test]
fn a_replacement_that_can_wait_comes_no_sooner_than_thirty_seconds_or_ten_boots_after_the_last() {
    for (boot, wait) in [(1.0, 29.0), (6.0, 54.0)] {
        let (mut bench, _, mut runners, [old, new]) = replacing();
        runners.exited(&mut bench.cx(), old, String::new());
        runners.ready(&mut bench.after(boot), new);
        runners.taint(new, &Job::parse(b"{}").unwrap(), &Failure::default());
        assert!(runners.is_fit(Kind::Ruby));
        assert_eq!(until_launch(&mut bench, &Jobs::default(), &mut runners), Some(wait));
    }
}

#[test]
fn a_successor_that_fails_beside_its_predecessor_may_show_that_the_app_cannot_run_twice() {
    for (class, failures, may_overlap) in
        [("Errno::EADDRINUSE", 1, false), ("Other", 2, true), ("Other", 3, false), ("SyntaxError", 5, true)]
    {
        let (mut bench, jobs, mut runners, _) = replacing();
        runners.all[0].need = Need::Urgent;
        for id in (2..).map(RunnerId).take(failures) {
            runners.refused(&mut bench.cx(), id, Failure::new(class, "").into());
            runners.exited(&mut bench.cx(), id, "exit status 1".into());
            runners.tend(&mut bench.after(1.9), &jobs, true);
        }
        assert_eq!(runners.max_copies(&bench.cx(), Kind::Ruby), if may_overlap { 3 } else { 1 }, "{class}");
        assert_eq!(runners.max_copies(&bench.cx(), Kind::Native), 3);
    }

    let mut bench = Bench::new();
    let mut alone = Runners::new(&bench.cx());
    alone.refused(&mut bench.cx(), RunnerId::FIRST, Failure::new("Errno::EADDRINUSE", "").into());
    alone.claimed(&mut bench.cx(), RunnerId::FIRST, Vec::new());
    assert_eq!(alone.max_copies(&bench.cx(), Kind::Ruby), 3);
}

#[test]
fn another_runner_is_launched_for_a_suspect_only_if_the_wait_would_outlast_a_boot() {
    use crate::jobs::Stage::{Isolating, Running};
    for (stage, ran, has_neighbour, wait) in [
        (Isolating, 0, true, Some(2.0)),
        (Isolating, 0, false, None),
        (Running, 60, false, Some(2.0)),
        (Running, 5, false, None),
    ] {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let mut runners = Runners::new(&bench.cx());
        runners.ready(&mut bench.after(10.0), RunnerId::FIRST);
        let id = bench.hold(&mut jobs, 1, &format!(r#""posse_crash":{{"crashes":3,"ran":{ran}}}"#));
        let runner = matches!(stage, Running).then_some(RunnerId::FIRST);
        jobs.assign(id, stage, runner, bench.now);
        if has_neighbour {
            bench.run(&mut jobs, 2, "");
        }
        assert_eq!(until_launch(&mut bench, &jobs, &mut runners), wait, "{ran} {has_neighbour}");
    }
}

#[test]
fn a_suspect_goes_elsewhere_only_if_the_pool_has_used_up_its_further_runners() {
    for (copies, gives_up) in [(1, false), (2, true), (3, false)] {
        let (mut bench, _, mut runners, [_, new]) = replacing();
        runners.ready(&mut bench.cx(), new);
        bench.settings().max_app_copies = copies;
        let since = bench.now;
        assert_eq!(
            [1.9, 0.1].map(|seconds| runners.cannot_isolate(&mut bench.after(seconds), Kind::Ruby, since)),
            [false, gives_up]
        );
        assert_eq!(runners.is_clearing(&bench.cx(), Kind::Ruby, since), copies < 3);
    }
}

#[test]
fn room_is_made_by_evicting_one_runner_and_that_with_the_least_work() {
    let (mut bench, mut jobs, mut runners, [old, new]) = replacing();
    bench.settings().max_app_copies = 2;
    runners.signalled(&mut bench.cx(), old);
    runners.ready(&mut bench.after(1.0), new);
    let id = bench.hold(&mut jobs, 2, "");
    jobs.assign(id, crate::jobs::Stage::Running, Some(new), bench.now);
    runners.all[1].need = Need::Urgent;
    assert!(!runners.is_fit(Kind::Ruby));
    for _ in 0..2 {
        runners.tend(&mut bench.after(1.0), &jobs, true);
    }
    let evictions = |runners: &Runners| Vec::from_iter(runners.all.iter().map(|runner| runner.evict_by));
    assert_eq!(evictions(&runners), [None, Some(bench.now + Duration::from_secs(24))]);
    runners.exited(&mut bench.cx(), old, String::new());
    runners.tend(&mut bench.cx(), &jobs, true);
    assert_eq!(evictions(&runners), [None, None], "there is room after all");
}

#[test]
fn a_quiet_pool_ends_a_runner_that_is_still_loading() {
    let (mut bench, _, mut runners, [old, new]) = replacing();
    assert_eq!([old, new].map(|id| runners.is_current(id)), [true, false]);
    bench.take_effects();
    runners.quiet(&mut bench.cx());
    assert_eq!(bench.seen(), "Quiet Kill");
}

#[test]
fn a_missed_start_is_held_against_only_a_serving_runner_that_had_the_time() {
    for (was_slow, is_draining, effects) in
        [(false, false, "Stalled Quiet Shutdown"), (true, false, ""), (false, true, "")]
    {
        let (mut bench, _, mut runners, [old, _]) = replacing();
        let sent = bench.now;
        if was_slow {
            runners.forgive(bench.now);
        }
        if is_draining {
            runners.signalled(&mut bench.cx(), old);
        }
        bench.take_effects();
        runners.missed_start(&mut bench.cx(), old, sent);
        assert_eq!(bench.seen(), effects);
    }
}

#[test]
fn each_launch_comes_with_its_reason() {
    type Mishap = fn(&mut Bench, &mut Runners);
    type Check = fn(&Reason) -> bool;
    let mishaps: [(Mishap, Check); 5] = [
        (
            |_, runners| runners.taint(RunnerId::FIRST, &Job::parse(br#"{"jid":"a"}"#).unwrap(), &Failure::default()),
            |reason| matches!(reason, Reason::StoppedJob(job, _) if job.jid() == "a"),
        ),
        (
            |bench, runners| _ = runners.exited(&mut bench.cx(), RunnerId::FIRST, "SIGSEGV".into()),
            |reason| matches!(reason, Reason::Crash(how) if how == "SIGSEGV"),
        ),
        (
            |bench, runners| runners.signalled(&mut bench.cx(), RunnerId::FIRST),
            |reason| matches!(reason, Reason::Signalled),
        ),
        (
            |bench, runners| runners.tend(&mut bench.after(2.0), &Jobs::default(), true),
            |reason| matches!(reason, Reason::Frozen),
        ),
        (
            |bench, runners| {
                runners.exited(&mut bench.cx(), RunnerId::FIRST, String::new());
                runners.tend(&mut bench.after(1.0), &Jobs::default(), true);
                runners.exited(&mut bench.cx(), RunnerId(2), String::new());
            },
            |reason| matches!(reason, Reason::FailedStart),
        ),
    ];
    for (mishap, is_its_reason) in mishaps {
        let mut bench = Bench::new();
        let mut runners = Runners::new(&bench.cx());
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        mishap(&mut bench, &mut runners);
        runners.tend(&mut bench.after(10.0), &Jobs::default(), true);
        let effects = bench.take_effects();
        let [.., crate::Effect::Note(Note::Replacing(reason)), crate::Effect::Launch(..)] = &effects[..] else {
            panic!("no launch ends {effects:?}");
        };
        assert!(is_its_reason(reason), "{reason:?}");
    }
}

#[test]
fn a_runner_that_had_term_as_it_started_never_serves() {
    let mut bench = Bench::new();
    let mut runners = Runners::new(&bench.cx());
    runners.signalled(&mut bench.cx(), RunnerId::FIRST);
    runners.ready(&mut bench.cx(), RunnerId::FIRST);
    assert_eq!((runners.serving(Kind::Ruby), bench.seen().as_str()), (None, "RunnerReady Quiet Shutdown"));
}
