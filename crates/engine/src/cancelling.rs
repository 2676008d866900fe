//! Which held jobs somebody wants cancelled, and what is done to one at each stage.
//!
//! One that is running is asked to stop. If it does not, it is treated as if it were past a time limit.

use std::time::Duration;

use posse_protocol::JobId;
use posse_protocol::exchange::Exchange;
use posse_protocol::runner::Order;

use crate::context::Context;
use crate::effect::Dropping;
use crate::jobs::{Held, Jobs, Stage};
use crate::settle::{Outcome, settle};

/// How long a job gets to stop by itself.
pub(crate) const ASKING: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Cancelling {
    /// Whether the controls say that there may be any.
    is_on: bool,
    /// Whether Redis may know of any that concern the jobs which the pool has already.
    has_news: bool,
}

impl Cancelling {
    pub fn looked(&mut self, is_on: bool) {
        *self = Self { is_on, has_news: is_on };
    }

    pub fn is_urgent(&self) -> bool {
        self.has_news
    }

    /// An exchange that fails is followed by a look at the controls, so the question is not lost.
    pub fn ask(&mut self, jobs: &Jobs, exchange: &mut Exchange) {
        exchange.wants_notices = std::mem::take(&mut self.has_news);
        let held = jobs.iter().filter(|_| exchange.wants_notices).map(|held| held.job.jid().into_owned());
        exchange.cancellable = held.collect();
    }

    pub fn may_have_more_notices(&mut self) {
        self.has_news = self.is_on;
    }
}

/// A job whose outcome is already on its way is left to that. If it comes back, it is cancelled then.
pub(crate) fn cancel(cx: &mut Context<'_>, jobs: &mut Jobs, jids: &[String]) {
    let is_open = |held: &Held| !matches!(held.stage(), Stage::Settling | Stage::Blocked | Stage::Closing);
    let is_named = |held: &Held| jids.iter().any(|jid| *jid == held.job.jid());
    for id in jobs.select(|held| !held.is_cancelled && is_open(held) && is_named(held)) {
        let Some(held) = jobs.get_mut(id) else { continue };
        held.is_cancelled = true;
        match held.stage() {
            Stage::Running => ask_to_stop(cx, held),
            Stage::Waiting
            | Stage::Isolating
            | Stage::SameJid
            | Stage::Asking
            | Stage::Unlocking
            | Stage::Inflating => {
                drop_job(cx, jobs, id);
            }
            // Something is about to happen to it, and will see that it is cancelled.
            _ => {}
        }
    }
}

pub(crate) fn drop_job(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId) {
    settle(cx, jobs, id, Outcome::Dropped(Dropping::Cancelled));
}

pub(crate) fn ask_to_stop(cx: &mut Context<'_>, held: &mut Held) {
    held.asked_at = Some(cx.now);
    held.runner().into_iter().for_each(|runner| cx.order(runner, Order::Cancel { id: held.hold.id }));
    cx.is_due(cx.now + ASKING);
}
