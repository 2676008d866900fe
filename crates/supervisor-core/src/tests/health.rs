//! What the daemon says of itself.

use posse_protocol::condition::{Condition, ReloadOutcome, TroubledPool};
use posse_protocol::pool::{Notice, Report};

use super::rig::*;
use crate::effect::Note;
use crate::input::{Ending, Input};

fn troubled_pools(rig: &Rig) -> Vec<TroubledPool> {
    rig.supervisor.condition(rig.now).troubled_pools
}

fn pool_0(is_down: bool, crashes: usize, last_crash: &str) -> [TroubledPool; 1] {
    [TroubledPool { title: "0 (default)".into(), is_down, crashes, last_crash: Some(last_crash.into()) }]
}

#[test]
fn the_daemon_is_ready_only_while_every_pool_can_work() {
    let mut rig = Rig::running(|_| {});
    assert_eq!(rig.supervisor.summary(rig.now), "1 pool ready");
    rig.report(1, Report { trouble: Some("is waiting for a runner".into()), ..Report::default() });
    rig.wait(5.0);
    assert_eq!(rig.supervisor.summary(rig.now), "pool 0 is waiting for a runner");
    rig.wait(0.001);
    assert_eq!(rig.trouble().unwrap(), "pool 0 does not answer");
    rig.end(1, killed());
    assert_eq!(rig.trouble().unwrap(), "pool 0 is down");
    rig.wait(1.0);
    assert_eq!(rig.trouble().unwrap(), "pool 0 is down");
}

#[test]
fn a_handover_is_excused_for_five_seconds_unless_the_old_pool_was_idle_or_must_be_gone() {
    let handing_over = |was_quiet: bool| {
        let mut rig = Rig::running(|settings| settings.processes = 2);
        if was_quiet {
            rig.hear(1, quiet());
        }
        rig.reload();
        rig.load(3, &[]);
        rig
    };
    let mut rig = handing_over(false);
    rig.hear(1, Notice::ShutDown(Vec::new()));
    rig.wait(4.999);
    assert_eq!((rig.trouble(), troubled_pools(&rig)), (None, vec![]));
    rig.wait(0.001);
    assert_eq!((rig.trouble().unwrap().as_str(), troubled_pools(&rig)[0].is_down), ("pool 0 is down", true));
    assert_eq!(handing_over(true).trouble().unwrap(), "pool 0 is down");

    let mut rig = handing_over(false);
    rig.wait(1.0);
    rig.end(2, killed());
    assert_eq!(rig.trouble().unwrap(), "pool 1 is down");
    rig.hear(1, Notice::ShutDown(vec!["port 1".into()]));
    rig.wait(1.0);
    assert_eq!(rig.trouble().unwrap(), "pool 0 is down");
}

#[test]
fn an_outage_is_two_notes_however_many_pools_see_it() {
    let mut rig = Rig::running(|settings| settings.processes = 2);
    let outage = format!("{}: refused", rig.settings.redis);
    for (child, notice, notes) in [
        (1, away(), vec![&Note::RedisIsAway(outage.clone())]),
        (2, away(), vec![]),
        (1, Notice::Outage(None), vec![]),
        (2, Notice::Outage(None), vec![&Note::RedisIsBack]),
    ] {
        rig.hear(child, notice);
        assert_eq!(rig.notes(), notes);
    }

    rig.hear(1, away());
    assert_eq!(rig.trouble().unwrap(), format!("Redis is unreachable: {outage}"));
    rig.end(1, killed());
    rig.wait(1.0);
    rig.load(3, &[]);
    rig.hear(3, ready());
    assert_eq!(rig.notes().last().unwrap(), &&Note::RedisIsBack);
}

#[test]
fn a_pool_that_waits_for_redis_as_it_starts_reports_the_outage() {
    let mut rig = Rig::starting(|_| {});
    rig.register(1, redis("redis://db"));
    rig.hear(1, away());
    assert_eq!(rig.notes(), [&Note::RedisIsAway("redis://db:6379/0: refused".into())]);
}

#[test]
fn a_pool_is_troubled_while_it_is_down_and_while_it_has_three_recent_crashes() {
    assert_eq!(troubled_pools(&Rig::starting(|_| {})), []);
    let mut rig = Rig::running(|_| {});
    rig.end(1, killed());
    assert_eq!(troubled_pools(&rig), pool_0(true, 1, "it ended with SIGKILL"));
    rig.wait(100.0);
    rig.hear(2, Notice::Failed("no database".into()));
    rig.end(2, failure());
    rig.wait(1.0);
    assert_eq!(troubled_pools(&rig), pool_0(true, 2, "no database"));
    rig.load(3, &[]);
    rig.hear(3, ready());
    assert_eq!(troubled_pools(&rig), []);

    rig.hear(3, Notice::RunnerCrashed("SIGSEGV".into()));
    rig.wait(198.999);
    assert_eq!(troubled_pools(&rig), pool_0(false, 3, "its runner ended with SIGSEGV"));
    rig.wait(0.001);
    assert_eq!(troubled_pools(&rig), []);
}

#[test]
fn a_reloads_failure_is_its_outcome_and_no_crash_of_the_pool() {
    let mut rig = Rig::running(|_| {});
    for child in 2..=4 {
        rig.reload();
        rig.end(child, failure());
    }
    let failure = "the restart has failed at pool 0, and the old pools that it has not replaced keep working: the new pool did not start";
    let last_reload = Some(ReloadOutcome { at: 1000.0, failure: Some(failure.into()) });
    assert_eq!(rig.supervisor.condition(rig.now), Condition { last_reload, troubled_pools: Vec::new() });

    rig.end(1, Ending::Success);
    rig.tell(Input::Tick);
    assert_eq!(troubled_pools(&rig)[0].crashes, 0);
}

#[test]
fn a_molds_crashes_are_those_of_the_pools_that_wait_for_it() {
    let mut rig = Rig::running(|settings| settings.preload = true);
    rig.end(1, Ending::Success);
    rig.end(2, Ending::Success);
    rig.wait(1.0);
    rig.hear(3, Notice::Failed("a bad deploy".into()));
    rig.end(3, failure());
    assert_eq!(troubled_pools(&rig), pool_0(true, 1, "a bad deploy"));
}

#[test]
fn a_retired_pool_that_has_lost_its_redis_does_not_make_the_daemon_unready() {
    let mut rig = Rig::running(|_| {});
    rig.reload();
    rig.load(2, &[]);
    rig.hear(1, Notice::ShutDown(Vec::new()));
    rig.hear(2, ready());
    rig.hear(1, away());
    assert!(rig.notes().is_empty() && rig.trouble().is_none());
}

#[test]
fn a_pause_of_the_supervisor_does_not_excuse_a_pool_that_was_silent_before_it() {
    for (silence, trouble) in [(1.0, None), (7.0, Some("pool 0 does not answer"))] {
        let mut rig = Rig::running(|_| {});
        rig.report(1, Report::default());
        rig.wait(silence);
        rig.now = rig.now + seconds(60);
        rig.tell(Input::Tick);
        assert_eq!(rig.trouble().as_deref(), trouble);
    }
}
