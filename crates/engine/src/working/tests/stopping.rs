//! How a pool goes quiet, retires and stops.

use super::*;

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
