//! Going quiet, stopping, and the requests that are only passed on.

use posse_protocol::pool::{Notice, Report};
use posse_protocol::runner::AppSignal;

use super::rig::*;
use crate::effect::Note;
use crate::ids::ChildId;
use crate::input::{Ending, Input, Request};

#[test]
fn a_stop_asks_systemd_for_the_longest_timeout_and_is_answered_last() {
    let mut rig = Rig::starting(|settings| settings.processes = 2);
    for (child, timeout) in [(1, 7200), (2, 10)] {
        rig.load(child, &[]);
        rig.hear(child, Notice::Ready { shutdown_timeout: seconds(timeout) });
    }
    rig.report(1, Report { running: 3, ..Report::default() });
    assert_eq!(rig.supervisor.work(), (3, seconds(7200)));
    assert_eq!([rig.ask(Request::Stop), rig.ask(Request::Stop)], ["STOPPING 7240, Stop 1, Stop 2", ""]);
    assert_eq!(rig.trouble().unwrap(), "the daemon is stopping");
    assert_eq!([rig.exit(2, Ending::Success), rig.wait(10.0)], ["recover 2", ""]);
    rig.exit(1, Ending::Success);
    assert!(rig.notes().is_empty());
    assert_eq!(rig.wait(15.0), "STOPPING 7215, give back 7175");
    assert_eq!([rig.tell(Input::GaveBack), rig.ask(Request::Stop)], ["done, done, exit 0", ""]);
}

#[test]
fn a_stop_ends_though_nothing_answers() {
    let mut rig = Rig::running(|_| {});
    rig.ask(Request::Stop);
    assert_eq!(
        [30.0, 5.0, 15.0, 20.0].map(|seconds| rig.after(seconds)),
        ["kill 1", "recover 1", "STOPPING 40, give back 0", "done, exit 0"]
    );
}

#[test]
fn a_quiet_is_answered_when_no_pool_can_fetch_and_a_drain_when_none_holds_a_job() {
    let mut rig = Rig::running(|settings| settings.processes = 2);
    rig.report(2, Report { held: 1, ..Report::default() });
    assert_eq!([rig.ask(Request::Drain), rig.ask(Request::Quiet)], ["Quiet 1, Quiet 2", ""]);
    assert_eq!([rig.hear(1, quiet()), rig.hear(2, quiet()), rig.report(2, Report::default())], ["", "done", "done"]);
    assert_eq!(rig.trouble().unwrap(), "the daemon is quiet");
    assert_eq!([rig.end(1, killed()), rig.wait(10.0), rig.ask(Request::Reload)], ["", "", "failed"]);
    assert_eq!(rig.notes(), [&Note::ReloadRefused("the daemon is quiet; stop it and start it again".into())]);
}

#[test]
fn a_quiet_does_not_wait_for_jobs() {
    let mut rig = Rig::running(|_| {});
    rig.report(1, Report { held: 1, ..Report::default() });
    assert_eq!([rig.ask(Request::Quiet), rig.hear(1, quiet())], ["Quiet 1", "done"]);
}

#[test]
fn nothing_that_a_stopping_pool_says_lifts_its_deadline() {
    for notice in [quiet(), Notice::Outdated, ready(), loaded(&[])] {
        let mut rig = Rig::running(|_| {});
        rig.ask(Request::Stop);
        rig.hear(1, notice);
        assert_eq!(rig.after(30.0), "kill 1");
    }
}

#[test]
fn a_pools_end_is_logged_unless_it_has_stopped_well_when_asked() {
    for (is_stopping, ending) in [(false, Ending::Success), (true, failure())] {
        let mut rig = Rig::running(|_| {});
        if is_stopping {
            rig.ask(Request::Stop);
        }
        rig.exit(1, ending.clone());
        assert_eq!(rig.notes(), [&Note::ChildEnded(ChildId(1), ending)]);
    }
}

#[test]
fn a_quiet_ends_the_start_for_systemd() {
    let mut rig = Rig::starting(|_| {});
    assert_eq!([rig.ask(Request::Quiet), rig.hear(1, quiet())], ["READY, Quiet 1", "done"]);
}

#[test]
fn a_quiet_or_a_stop_ends_a_reload_and_answers_its_callers() {
    for (request, words) in [
        (Request::Quiet, "Stop 2, go back, READY, Quiet 1, Quiet 2, failed, failed"),
        (Request::Stop, "STOPPING 50, Stop 1, Stop 2, failed, failed"),
    ] {
        let mut rig = Rig::running(|_| {});
        rig.reload();
        rig.ask(Request::Reload);
        assert_eq!(rig.ask(request), words);
        assert_eq!(rig.notes().contains(&&Note::ReloadGivenUp), request == Request::Quiet);
        assert_eq!((rig.supervisor.reload_progress(), rig.supervisor.has_last_reload_failed()), (None, false));
    }
}

#[test]
fn a_signal_for_the_app_needs_a_runner_of_ours() {
    let signal = Request::Signal(AppSignal::Usr2);
    let mut rig = Rig::running(|_| {});
    assert_eq!([rig.ask(signal), rig.ask(Request::Backtraces)], ["Signal(Usr2) 1, done", "Backtraces 1, done"]);
    rig.exit(1, killed());
    for mut rig in [rig, Rig::starting(|_| {}), Rig::running(|settings| settings.app = None)] {
        assert_eq!((rig.ask(signal).as_str(), rig.refusal()), ("failed", "no pool has a Ruby app running"));
    }
    let mut stock = Rig::running(|settings| settings.stock_sidekiq = true);
    assert_eq!(
        [stock.ask(signal), stock.ask(Request::Drain), stock.ask(Request::Quiet)],
        ["failed", "failed", "Quiet 1"]
    );
}
