//! When a job is overdue, by its time limit or since it was cancelled, and when it is stuck.
//!
//! An overdue job is told to stop, and nearly all do. One that goes on is stuck: only the end of its runner ends it.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_protocol::runner::Order;

use crate::cancelling::ASKING;
use crate::context::Context;
use crate::effect::Note;
use crate::jobs::{Held, Jobs, Overdue, Stage};
use crate::runners::Runners;

/// How long an overdue job gets for its `ensure` blocks.
const GRACE: Duration = Duration::from_secs(5);
/// The least time that the hooks and handlers of a failed job get. They cannot be told to stop.
const HOOKS: Duration = Duration::from_secs(30);

pub(crate) fn enforce(cx: &mut Context<'_>, jobs: &mut Jobs, runners: &mut Runners) {
    for id in jobs.select(|held| matches!(held.stage(), Stage::Running | Stage::Failing(_) | Stage::Closing)) {
        if let Some(held) = jobs.get_mut(id) {
            enforce_on(cx, held, runners);
        }
    }
}

fn enforce_on(cx: &mut Context<'_>, held: &mut Held, runners: &mut Runners) {
    let Some(runner) = held.runner() else { return };
    let is_in_hooks = !held.is_running() || held.logged_failure.is_some();
    if held.overdue.is_none()
        && let Some((failure, note)) = reason_to_stop(cx, held, is_in_hooks)
    {
        if !is_in_hooks {
            cx.note(note);
            cx.order(runner, Order::Backtraces);
            cx.order(runner, Order::Abort { id: held.hold.id, failure: failure.clone() });
            runners.taint(runner, &held.job, &failure);
        }
        held.overdue = Some(Box::new(Overdue { failure, since: cx.now, is_stuck: false, is_traced: false }));
    }
    if let Some(overdue) = &mut held.overdue
        && !overdue.is_stuck
        && cx.is_due(overdue.since + GRACE)
    {
        overdue.is_stuck = true;
        cx.note(if is_in_hooks { Note::StuckInHooks } else { Note::Stuck }(held.job.clone()));
    }
}

fn reason_to_stop(cx: &mut Context<'_>, held: &Held, is_in_hooks: bool) -> Option<(Failure, Note)> {
    if !is_in_hooks && held.asked_at.is_some_and(|at| cx.is_due(at + ASKING)) {
        return Some((Failure::new("Posse::Cancelled", "the job was cancelled"), Note::Unheeded(held.job.clone())));
    }
    let limit = cx.config.time_limit(&held.job)?;
    cx.is_due(held.since() + if is_in_hooks { limit.max(HOOKS) } else { limit }).then(|| {
        let failure = Failure::new("Posse::Timeout", format!("the job ran past its time limit of {limit:?}"));
        (failure, Note::Overdue(held.job.clone(), limit))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[test]
    fn a_job_is_told_once_at_its_limit_and_is_stuck_after_the_grace() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        bench.settings().job_timeout = Some(Duration::from_secs(10));
        let mut runners = Runners::new(&bench.cx());
        let id = bench.run(&mut jobs, 1, "");
        let mut after = |seconds| {
            enforce(&mut bench.after(seconds), &mut jobs, &mut runners);
            (bench.saw("Abort"), jobs.get(id).unwrap().overdue.as_ref().is_some_and(|overdue| overdue.is_stuck))
        };
        assert_eq!(
            [9.9, 0.1, 4.9, 0.1].map(&mut after),
            [(false, false), (true, false), (false, false), (false, true)]
        );
    }
}
