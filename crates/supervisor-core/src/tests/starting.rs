//! The daemon's start, and the restart of a child that is lost.

use posse_protocol::pool::{Notice, Report};

use super::rig::*;
use crate::effect::{Effect, Note};
use crate::ids::ChildId;
use crate::input::{Ending, Input, Request};

#[test]
fn the_start_is_over_when_every_pool_is_ready() {
    let mut rig = Rig::starting(|settings| settings.processes = 2);
    assert_eq!(rig.words(), "spawn 1 as pool 0, spawn 2 as pool 1");
    assert!(rig.notes().is_empty());
    assert_eq!([rig.load(1, &[]), rig.hear(1, ready()), rig.load(2, &[])], ["Start 1", "", "Start 2"]);
    assert_eq!(rig.trouble().unwrap(), "the daemon is starting");
    assert_eq!(rig.hear(2, ready()), "READY");
    assert_eq!(rig.notes(), [&Note::ChildReady(ChildId(2)), &Note::Started(None)]);
    assert!(matches!(&rig.effects[0], Effect::UseRedis(redis) if *redis == rig.settings.redis));
}

#[test]
fn a_pool_that_is_quieted_meanwhile_counts_as_started() {
    for was_ready in [true, false] {
        let mut rig = Rig::starting(|settings| settings.processes = 2);
        rig.load(1, &[]);
        if was_ready {
            rig.hear(1, ready());
        }
        rig.hear(1, quiet());
        rig.load(2, &[]);
        assert_eq!(rig.hear(2, ready()), "READY");
        assert_eq!(rig.notes()[1], &Note::Started(Some("pool 0 is quiet".into())));
    }
}

#[test]
fn a_pool_that_fails_to_start_ends_the_daemon_and_one_that_is_killed_does_not() {
    let mut rig = Rig::starting(|settings| settings.processes = 2);
    assert_eq!([rig.end(1, killed()), rig.after(0.1)], ["", "spawn 3 as pool 0"]);
    rig.load(2, &[]);
    assert_eq!(rig.hear(2, Notice::Quiet { is_leaving: true }), "");
    assert_eq!(rig.exit(2, failure()), "recover 2, STOPPING 50, Stop 3");
    rig.tell(Input::CleanedUp(ChildId(2)));
    assert_eq!(rig.end(3, Ending::Success), "exit 1");
}

#[test]
fn a_pool_that_fails_after_it_was_ready_is_only_restarted() {
    let mut rig = Rig::starting(|settings| settings.processes = 2);
    rig.load(1, &[]);
    rig.hear(1, ready());
    assert_eq!(rig.exit(1, failure()), "recover 1");
    assert_eq!(rig.notes(), [&Note::ChildEnded(ChildId(1), failure())]);
    assert_eq!(rig.after(0.1), "spawn 3 beside pool 0");
}

#[test]
fn a_pool_that_overruns_its_own_boot_timeout_is_killed_unless_redis_is_away() {
    for is_started in [false, true] {
        let mut rig = Rig::starting(|_| {});
        rig.wait(50.0);
        if is_started {
            rig.load(1, &[]);
        }
        assert_eq!(rig.after(if is_started { 220.0 } else { 170.0 }), "kill 1");
        assert!(rig.exit(1, killed()).ends_with("STOPPING 50"));
    }
    let mut rig = Rig::starting(|_| {});
    rig.hear(1, away());
    assert_eq!(rig.wait(1000.0), "");
    rig.hear(1, Notice::Outage(None));
    assert_eq!(rig.after(220.0), "kill 1");
}

#[test]
fn pools_wait_for_their_mold() {
    let mut rig = Rig::starting(|settings| settings.preload = true);
    assert_eq!([rig.words(), rig.hear(1, ready())], ["spawn 1 as mold", "spawn 2 as pool 0"]);
    rig.load(2, &[]);
    rig.hear(2, ready());
    rig.end(1, Ending::Success);
    rig.end(2, killed());
    assert_eq!([rig.wait(1.0), rig.hear(3, ready())], ["spawn 3 as mold", "spawn 4 as pool 0"]);
}

#[test]
fn a_pool_that_keeps_dying_is_restarted_less_often_until_one_has_worked() {
    let mut rig = Rig::running(|_| {});
    for (child, worked, wait) in [(1, 0.0, 0.1), (2, 9.0, 0.2), (3, 10.0, 0.05)] {
        rig.wait(worked);
        rig.end(child, killed());
        assert_eq!(rig.after(wait), format!("spawn {} as pool 0", child + 1));
        assert_eq!(rig.notes(), [&Note::Restarting]);
        rig.load(child + 1, &[]);
        rig.hear(child + 1, ready());
    }
}

#[test]
fn a_successor_starts_only_once_a_dead_pool_is_cleaned_up_or_that_has_taken_too_long() {
    for is_cleaned_up in [true, false] {
        let mut rig = Rig::running(|_| {});
        rig.exit(1, killed());
        assert_eq!([rig.wait(1.0), rig.load(2, &[]), rig.exit(1, killed())], ["spawn 2 beside pool 0", "", ""]);
        assert_eq!(if is_cleaned_up { rig.tell(Input::CleanedUp(ChildId(1))) } else { rig.after(14.0) }, "Start 2");
    }
}

#[test]
fn a_pool_that_leaves_by_itself_is_replaced_while_its_jobs_finish() {
    let mut rig = Rig::running(|_| {});
    assert_eq!([rig.hear(1, Notice::Outdated), rig.wait(1.0)], ["Retire 1", "spawn 2 beside pool 0"]);

    let mut rig = Rig::running(|_| {});
    rig.hear(1, Notice::Quiet { is_leaving: true });
    assert_eq!(rig.wait(5.0), "");
    rig.hear(1, Notice::ShutDown(Vec::new()));
    assert_eq!([rig.wait(1.0), rig.load(2, &[]), rig.after(29.0)], ["spawn 2 beside pool 0", "Start 2", "kill 1"]);
}

#[test]
fn a_restarted_pool_that_clashes_has_its_predecessor_stopped() {
    let mut rig = Rig::running(|_| {});
    rig.hear(1, Notice::Outdated);
    rig.wait(1.0);
    rig.hear(2, Notice::Clash("taken".into()));
    rig.end(2, Ending::Success);
    assert_eq!([rig.wait(1.0), rig.end(1, Ending::Success)], ["Stop 1", "spawn 3 as pool 0"]);
}

#[test]
fn a_silent_pool_is_killed_after_fifteen_seconds_or_its_lease() {
    for (lease, patience) in [(2, 15.0), (30, 30.0)] {
        let mut rig = Rig::running(|settings| settings.lease = seconds(lease));
        rig.report(1, Report::default());
        assert_eq!(rig.after(patience), "kill 1");
        assert_eq!(rig.notes(), [&Note::Killing(ChildId(1), format!("has been frozen for {patience}s"))]);
        assert_eq!([rig.wait(1.0), rig.after(4.0)], ["spawn 2 beside pool 0", "recover 1"]);
        assert_eq!(rig.notes(), [&Note::Unkillable(ChildId(1))]);
    }
}

#[test]
fn a_supervisor_that_was_suspended_holds_that_time_against_no_child() {
    let mut rig = Rig::starting(|settings| settings.processes = 2);
    rig.load(1, &[]);
    rig.hear(1, ready());
    rig.report(1, Report::default());
    rig.now = rig.now + seconds(1000);
    assert_eq!([rig.tell(Input::Tick), rig.after(1.0)], ["", "kill 2"]);
    // Of its 30 seconds, the pool has used the one before the supervisor was due to wake.
    assert!(!rig.wait(27.9).contains("kill 1") && rig.wait(0.1) == "kill 1");
}

#[test]
fn a_reload_waits_for_the_start_but_not_for_ever_if_redis_is_away() {
    let mut rig = Rig::starting(|_| {});
    assert_eq!([rig.ask(Request::Reload), rig.wait(150.0), rig.load(1, &[])], ["", "", "Start 1"]);
    assert_eq!(rig.hear(1, ready()), "READY, read");

    let mut rig = Rig::starting(|_| {});
    rig.register(1, redis("redis://db"));
    rig.hear(1, away());
    assert_eq!([rig.ask(Request::Reload), rig.after(100.0)], ["", "failed"]);
    assert_eq!(rig.refusal(), "the daemon is still starting, and cannot reach redis://db:6379/0: refused");
}
