//! What each ending of a run means, and who is to blame when a runner dies.

use std::time::Duration;

use posse_job::suspect::{self, Isolation};
use posse_protocol::runner::{Ended, Ending, Kind};
use posse_protocol::{JobId, RunnerId};

use crate::context::Context;
use crate::dispatch::await_hooks;
use crate::effect::{Dropping, Effect, Note, Run};
use crate::failure::{self, fail, hand_back, log_failure};
use crate::jobs::{Held, Jobs, Stage};
use crate::runners::{Cause, Departure, Runners};
use crate::settle::{Outcome, settle};
use crate::{cancelling, due};

pub(crate) fn started(
    cx: &mut Context<'_>,
    jobs: &mut Jobs,
    runners: &mut Runners,
    runner: RunnerId,
    id: JobId,
    thread: u64,
) {
    let Some(held) = jobs.start(runner, id, cx.now) else { return };
    held.started_at = (!held.is_expired).then_some(cx.time);
    held.thread = thread;
    if held.logged_failure.is_none() && !held.is_expired {
        cx.emit(Effect::Run(id, Run::Started { job: held.job.clone(), queue: held.queue(), at: cx.time, thread }));
    }
    if held.is_cancelled {
        cancelling::ask_to_stop(cx, held);
    }
    runners.started_job(runner);
}

pub(crate) fn ended(cx: &mut Context<'_>, jobs: &mut Jobs, runner: RunnerId, ended: Ended) {
    let Ended { id, ending, micros, cpu_micros, fields } = ended;
    let Some(held) = jobs.on(runner, id).filter(|held| held.is_running()) else { return };
    let (took, cpu) = (Duration::from_micros(micros), cpu_micros.map(Duration::from_micros));
    held.took = took;
    // The failure of a job that was sent only for its hooks is in the log already.
    let is_logged = held.logged_failure.is_some();
    let mut log = |run| cx.effects.extend((!is_logged).then_some(Effect::Run(id, run)));
    match ending {
        Ending::Done => {
            log(Run::Ended { took, cpu, failure: None, fields });
            settle(cx, jobs, id, Outcome::Done);
        }
        Ending::Continued => {
            log(Run::Ended { took, cpu, failure: None, fields });
            settle(cx, jobs, id, Outcome::Continued);
        }
        Ending::Skipped(failure) => {
            log(Run::Ended { took, cpu, failure: Some(failure), fields });
            settle(cx, jobs, id, Outcome::Done);
        }
        Ending::Cancelled if held.is_expired => settle(cx, jobs, id, Outcome::Dropped(Dropping::Expired)),
        Ending::Cancelled => cancelling::drop_job(cx, jobs, id),
        Ending::Interrupted if held.kind == Kind::Native && held.is_cancelled => cancelling::drop_job(cx, jobs, id),
        Ending::Failed { failure, has_hooks, changes } => {
            log(Run::Ended { took, cpu, failure: Some(failure.clone()), fields });
            held.overdue = None;
            fail(cx, jobs, id, (*failure, changes.as_deref()), has_hooks.then_some(runner));
        }
        // A Rust worker or a command has stopped for good. A Ruby job may have left a subprocess.
        Ending::Interrupted if held.kind == Kind::Native && held.overdue.is_some() => time_out(cx, jobs, id, took),
        Ending::Interrupted => _ = jobs.advance(id, Stage::Interrupted, cx.now),
        Ending::Declined => {
            log(Run::Withdrawn("a late start"));
            held.started_at = None;
            // It goes back with the line that it was in.
            jobs.advance(id, Stage::Sent { start_by: cx.now, is_ahead: true }, cx.now);
        }
        Ending::Unreadable => {
            log(Run::Withdrawn("an unreadable payload"));
            cx.note(Note::Unreadable("Ruby's JSON parser refuses it".into()));
            settle(cx, jobs, id, Outcome::Unreadable);
        }
    }
}

/// Logs the backtraces of overdue jobs, once each, or with `is_inspected` those of all.
pub(crate) fn traced(cx: &mut Context<'_>, held: &mut Held, backtrace: Vec<String>, is_inspected: bool) {
    let is_running = held.is_running() && held.logged_failure.is_none();
    let took = cx.now - held.since();
    let untraced = held.overdue.as_mut().filter(|overdue| !overdue.is_traced);
    if is_running && (is_inspected || untraced.is_some()) {
        cx.emit(Effect::Run(held.hold.id, Run::Traced { took, backtrace: backtrace.clone() }));
    }
    if let Some(overdue) = untraced {
        overdue.failure.backtrace = backtrace;
        overdue.is_traced = true;
    }
}

/// The runner and all that it started are gone, so its jobs may run elsewhere.
pub(crate) fn runner_gone(cx: &mut Context<'_>, jobs: &mut Jobs, runner: RunnerId, departure: &Departure) {
    let executing = jobs.iter().filter(|held| held.runner() == Some(runner) && held.is_executing()).count();
    let in_middleware = due::first_in(jobs, runner);
    for id in jobs.select(|held| held.runner() == Some(runner)) {
        let Some(held) = jobs.get(id) else { continue };
        let ran = held.started_at.map(|at| cx.time.since(at)).unwrap_or_default();
        match held.stage() {
            Stage::Failing(_) | Stage::Settling | Stage::Blocked | Stage::Closing => failure::release(cx, jobs, id),
            _ if held.is_cancelled => cancelling::drop_job(cx, jobs, id),
            Stage::Sent { .. } if held.logged_failure.is_some() => await_hooks(cx, jobs, id),
            Stage::Running | Stage::Interrupted if held.logged_failure.is_some() => hand_back(cx, jobs, id),
            Stage::Running | Stage::Interrupted if held.overdue.is_some() => time_out(cx, jobs, id, ran),
            Stage::Running | Stage::Interrupted => {
                let (cause, is_crash) = (departure.cause.to_string(), departure.cause != Cause::Stop);
                cx.emit(Effect::Run(id, Run::Interrupted { took: ran, cause, is_crash }));
                let outcome = blame(cx, held, departure, ran, executing == 1);
                settle(cx, jobs, id, outcome);
            }
            Stage::Due if in_middleware == Some(id) => {
                let outcome = due::cut_short(held, &departure.cause);
                settle(cx, jobs, id, outcome);
            }
            _ => hand_back(cx, jobs, id),
        }
    }
}

fn blame(
    cx: &Context<'_>,
    held: &Held,
    Departure { cause, starts, .. }: &Departure,
    ran: Duration,
    was_alone: bool,
) -> Outcome {
    // Memory may have been left behind by jobs that have finished.
    let had_runner_to_itself = was_alone && (*starts == 1 || held.isolation() >= Isolation::Runner);
    let text = cause.to_string();
    // The class's word goes before that of the release which pushed the job.
    let limit = cx.config.crash_limits.get(&*held.job.class());
    let job = limit.into_iter().fold(held.job.edit(), |edit, limit| edit.set(suspect::LIMIT_KEY, *limit)).finish();
    Outcome::CutShort(match cause {
        Cause::Stop => return Outcome::HandedBack,
        Cause::Crash(_) | Cause::Freeze => suspect::after_crash(&job, &text, ran, was_alone),
        Cause::Memory if had_runner_to_itself => suspect::after_crash(&job, &text, ran, true),
        Cause::Memory | Cause::StuckJob | Cause::Successor => suspect::after_cut(&job, &text),
    })
}

fn time_out(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, took: Duration) {
    let Some(held) = jobs.get_mut(id) else { return };
    let Some(overdue) = held.overdue.take() else { return };
    log_failure(cx, held, overdue.failure, took);
    await_hooks(cx, jobs, id);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    /// The first job's count, crashes and cuts after a runner with this many jobs has gone.
    fn record(cause: Cause, running: u64, starts: u64) -> Option<[u64; 3]> {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        (1..=running).for_each(|id| _ = bench.run(&mut jobs, id, ""));
        runner_gone(&mut bench.cx(), &mut jobs, RunnerId::FIRST, &Departure { cause, starts, was_booting: false });
        let job = jobs.get(JobId(1))?.settlement.as_ref()?.put.as_ref()?.job.clone()?;
        let record = posse_job::Job::parse(job.raw(suspect::KEY)?.as_bytes()).unwrap();
        Some(["count", "crashes", "cuts"].map(|key| record.get(key).unwrap()))
    }

    #[test]
    fn only_a_job_that_was_alone_is_blamed() {
        let crash = || Cause::Crash("SIGSEGV".into());
        assert_eq!(record(Cause::Stop, 1, 1), None);
        assert_eq!(record(crash(), 2, 2), Some([0, 1, 0]));
        assert_eq!(record(crash(), 1, 9), Some([1, 1, 0]));
        assert_eq!(record(Cause::StuckJob, 1, 1), Some([0, 0, 1]));
        assert_eq!(record(Cause::Memory, 1, 9), Some([0, 0, 1]));
        assert_eq!(record(Cause::Memory, 1, 1), Some([1, 1, 0]));
    }

    #[test]
    fn a_crash_counts_against_only_the_due_job_that_was_in_the_middleware() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        for id in [1, 2] {
            let id = bench.run(&mut jobs, id, "");
            jobs.advance(id, Stage::Due, bench.now);
        }
        let departure = Departure { cause: Cause::Crash("SIGSEGV".into()), starts: 0, was_booting: false };
        runner_gone(&mut bench.cx(), &mut jobs, RunnerId::FIRST, &departure);
        let crashes =
            |held: &Held| held.settlement.as_ref()?.put.as_ref()?.job.as_ref()?.get("posse_middleware_crashes");
        assert_eq!(Vec::from_iter(jobs.iter().map(crashes)), [Some(1), None]);
    }
}
