//! Cancelled jobs, and the locks of unique jobs.

use super::*;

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
