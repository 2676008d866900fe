//! Letting go of a job: one closed set of outcomes, and where each sends it.

use posse_job::batch::{Progress, Tally};
use posse_job::retry::Fate;
use posse_job::unique::Until;
use posse_job::{Job, expiry};
use posse_protocol::exchange::{Cancellation, Unlock};
use posse_protocol::{JobId, Place, Put, Set};

use crate::context::Context;
use crate::effect::{Dropping, Effect, Run};
use crate::jobs::{Held, Jobs, Settlement, Stage};
use crate::reporting;

/// How a pool's hold on a job ends.
pub(crate) enum Outcome {
    Done,
    /// With `close`, its thread waits until the fate is stored, and then runs the handlers.
    Failed {
        fate: Fate,
        close: Option<Option<Job>>,
    },
    /// To the front of where it came from, to run as if it had not been taken.
    HandedBack,
    /// The same, as this job, whose record says why its run was cut short.
    CutShort(Job),
    /// It was only passing through, to a waitlist or from a set to its queue. `None` drops it.
    Passed(Option<Put>),
    /// Its run has pushed a continuation, which takes over its lock and its place in its batch.
    Continued,
    /// It is not to run, or to run any further.
    Dropped(Dropping),
    /// The app's client middleware has stopped it on its way from a set.
    Stopped,
    /// To `dead`, as it came.
    Unreadable,
}

/// Redis hears of it in the next exchange.
pub(crate) fn settle(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, outcome: Outcome) {
    let Some(held) = jobs.get_mut(id) else { return };
    let (outcome, close, answer) = heed_cancellation(held, outcome);
    if let Outcome::Dropped(why) = outcome {
        let took = held.started_at.map(|at| cx.time.since(at));
        cx.emit(Effect::Run(id, Run::Dropped { job: held.job.clone(), queue: held.queue(), why, took }));
    }
    let (unlock, renewal) = match outcome {
        Outcome::Done => (unlock(cx, held, true), None),
        Outcome::Continued | Outcome::Failed { fate: Fate::Retry { .. }, .. } => (None, held.lock_during_run()),
        Outcome::Failed { .. } | Outcome::Dropped(_) | Outcome::Stopped | Outcome::Unreadable => {
            (unlock(cx, held, false), None)
        }
        Outcome::HandedBack | Outcome::CutShort(_) | Outcome::Passed(_) => (None, None),
    };
    let tally = progress(&outcome).and_then(|progress| Tally::of(&held.job, progress));
    let put = destination(cx, held, outcome);
    let runner = held.runner().filter(|_| close.is_some());
    let settlement = Settlement { put, unlock, renewal, tally, answer, close, stored_in: 0 };
    if !settlement.is_empty() {
        held.settlement = Some(Box::new(settlement));
    }
    held.overdue = None;
    jobs.assign(id, Stage::Settling, runner, cx.now);
}

/// A cancelled job comes back by no road. Also gives what its thread waits for, and the answer to whoever cancelled it.
fn heed_cancellation(held: &Held, mut outcome: Outcome) -> (Outcome, Option<Option<Job>>, Option<Cancellation>) {
    let close = if let Outcome::Failed { close, .. } = &mut outcome { close.take() } else { None };
    let cancelled = Outcome::Dropped(Dropping::Cancelled);
    match outcome {
        _ if !held.is_cancelled => (outcome, close, None),
        Outcome::Done => (outcome, None, Some(Cancellation::Finished)),
        // Another copy of this jid is still in Redis. The cancellation stays unanswered, so that it stops that copy too.
        Outcome::Continued | Outcome::Passed(None) => (outcome, None, None),
        _ => (cancelled, close.map(|_| None), Some(Cancellation::Cancelled)),
    }
}

fn progress(outcome: &Outcome) -> Option<Progress> {
    Some(match outcome {
        Outcome::Done => Progress::Succeeded,
        Outcome::Failed { fate: Fate::Retry { .. }, .. } => Progress::Retrying,
        Outcome::Failed { fate: Fate::Discarded { counts_as_death: false, .. }, .. } => Progress::Cancelled,
        Outcome::Failed { .. } | Outcome::Unreadable => Progress::Dead,
        Outcome::Dropped(Dropping::Cancelled) => Progress::Cancelled,
        Outcome::Dropped(Dropping::Expired) => Progress::Expired,
        Outcome::Stopped => Progress::Removed,
        Outcome::HandedBack | Outcome::CutShort(_) | Outcome::Passed(_) | Outcome::Continued => return None,
    })
}

fn destination(cx: &Context<'_>, held: &Held, outcome: Outcome) -> Option<Put> {
    let home = || held.hold.source.home(cx.time);
    match outcome {
        Outcome::Done | Outcome::Continued | Outcome::Stopped => None,
        Outcome::Dropped(why) => reporting::report(cx, held, why),
        Outcome::Failed { fate: Fate::Discarded { .. }, .. } => None,
        Outcome::Failed { fate: Fate::Dead(job), .. } => Some(Place::Dead.with(job)),
        Outcome::Failed { fate: Fate::Retry { job, at }, .. } => {
            Some(Place::At(Set::Retry, at.as_secs_f64()).with(job))
        }
        Outcome::HandedBack => {
            let begun =
                held.started_at.and_then(|_| expiry::started(&held.job, cx.config.settings.expires_in(&held.job)));
            Some(home().with_any(begun))
        }
        Outcome::CutShort(job) => Some(home().with(job)),
        Outcome::Passed(put) => put,
        Outcome::Unreadable => Some(Place::Dead.unchanged()),
    }
}

/// Whether Redis must release the job's lock before it starts. A twin that is pushed after that must be kept.
pub(crate) fn unlocks_at_start(held: &Held) -> bool {
    held.unique.as_ref().is_some_and(|unique| unique.rules.until == Until::Executing)
}

pub(crate) fn unlock(cx: &mut Context<'_>, held: &Held, has_succeeded: bool) -> Option<Unlock> {
    let unique = held.unique.as_ref()?;
    let successor =
        if has_succeeded { unique.successor(&held.job, cx.time, cx.config.policy.time_unit, cx.random) } else { None };
    Some(Unlock { lock: unique.lock(&held.job), successor: successor.map(|job| (held.queue(), job)) })
}
