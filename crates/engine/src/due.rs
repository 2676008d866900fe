//! Due jobs in an app that has client middleware. They are held while Ruby looks at them, so a crash loses none.

use posse_job::{Changes, due, expiry};
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{JobId, Put, RunnerId};

use crate::capacity::open_runner;
use crate::context::Context;
use crate::effect::Note;
use crate::jobs::{Held, Jobs, Stage};
use crate::runners::Runners;
use crate::settle::{Outcome, settle};

/// How many are taken from each set at a time. The next are taken while Ruby still has half of that to do.
const BATCH: usize = 100;

#[derive(Default)]
pub(crate) struct DueJobs {
    pub are_waiting: bool,
}

impl DueJobs {
    pub fn has_room(&self, jobs: &Jobs) -> bool {
        self.are_waiting && jobs.due() <= BATCH / 2
    }

    pub fn room(&mut self, jobs: &Jobs) -> usize {
        if !self.has_room(jobs) {
            return 0;
        }
        self.are_waiting = false;
        BATCH
    }

    pub fn admit(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners, held: Held) {
        let (id, job) = (held.hold.id, held.job.as_str().to_owned());
        jobs.insert(held, Stage::Due);
        jobs.end_isolation(id);
        let Some(runner) = open_runner(cx, jobs, runners, Kind::Ruby) else {
            return settle(cx, jobs, id, Outcome::HandedBack);
        };
        cx.order(runner, Order::Prepare { id, job });
        jobs.assign(id, Stage::Due, Some(runner), cx.now);
        self.are_waiting = true;
    }

    /// `changes` is `None` if the middleware cancelled the push.
    pub fn prepared(cx: &mut Context<'_>, jobs: &mut Jobs, runner: RunnerId, id: JobId, changes: Option<&Changes>) {
        let Some(held) = jobs.on(runner, id).filter(|held| matches!(held.stage(), Stage::Due)) else { return };
        let Some(changes) = changes else {
            cx.note(Note::StoppedByMiddleware(held.job.clone()));
            return settle(cx, jobs, id, Outcome::Stopped);
        };
        let job = held.job.edit().apply(changes).finish();
        let job = expiry::fallen_due(job, held.due_at, cx.config.settings.expires_in(&held.job));
        let put = Put::push(due::prepare(&job, cx.time, cx.config.policy.time_unit), cx.time);
        settle(cx, jobs, id, Outcome::Passed(Some(put)));
    }
}
