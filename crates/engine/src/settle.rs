//! Letting go of a job: one closed set of outcomes, and where each sends it.

use posse_job::retry::Fate;
use posse_job::{Job, unique::Until};
use posse_protocol::exchange::Unlock;
use posse_protocol::{JobId, Place, Put, Set};

use crate::context::Context;
use crate::jobs::{Held, Jobs, Settlement, Stage};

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
    /// To `dead`, as it came.
    Unreadable,
}

/// Redis hears of it in the next exchange.
pub(crate) fn settle(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, outcome: Outcome) {
    let Some(held) = jobs.get_mut(id) else { return };
    let unlock = match outcome {
        Outcome::Done => unlock(cx, held, true),
        Outcome::Failed { .. } | Outcome::Unreadable => unlock(cx, held, false),
        Outcome::HandedBack | Outcome::CutShort(_) | Outcome::Passed(_) => None,
    };
    let (put, close) = match outcome {
        Outcome::Done => (None, None),
        Outcome::Failed { fate: Fate::Discarded { .. }, close } => (None, close),
        Outcome::Failed { fate: Fate::Dead(job), close } => (Some(Place::Dead.with(job)), close),
        Outcome::Failed { fate: Fate::Retry { job, at }, close } => {
            (Some(Place::At(Set::Retry, at.as_secs_f64()).with(job)), close)
        }
        Outcome::HandedBack => (Some(held.hold.source.home(cx.time).unchanged()), None),
        Outcome::CutShort(job) => (Some(held.hold.source.home(cx.time).with(job)), None),
        Outcome::Passed(put) => (put, None),
        Outcome::Unreadable => (Some(Place::Dead.unchanged()), None),
    };
    let runner = held.runner().filter(|_| close.is_some());
    if put.is_some() || unlock.is_some() || close.is_some() {
        held.settlement = Some(Box::new(Settlement { put, unlock, close, ..Settlement::default() }));
    }
    held.overdue = None;
    jobs.assign(id, Stage::Settling, runner, cx.now);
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
