//! What the app hears of the jobs that a pool ends or holds back.
//!
//! A report goes to Redis with the job's outcome, and a thread of the runner reads it from there. That thread always
//! runs in an app that has hooks. In any other it is started once there may be records of GitLab's kind to keep.

use posse_job::report::{Ended, Report, has_gitlab_records};
use posse_job::{Job, expiry};
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Place, Put, RunnerId};

use crate::context::Context;
use crate::effect::Dropping;
use crate::jobs::Held;
use crate::runners::Runners;

#[derive(Default)]
pub(crate) struct Reporting {
    pub is_needed: bool,
    /// The last runner that was told to read reports.
    told: Option<RunnerId>,
}

impl Reporting {
    /// Call this for a job that the pool drops or holds back. The first job with GitLab's records starts the reading.
    pub fn consider(&mut self, job: &Job) {
        self.is_needed = self.is_needed || has_gitlab_records(job);
    }

    pub fn tend(&mut self, cx: &mut Context<'_>, runners: &Runners) {
        let serving = runners.serving(Kind::Ruby).filter(|runner| self.is_needed && self.told != Some(*runner));
        if let Some(runner) = serving {
            cx.order(runner, Order::ReadReports);
            self.told = Some(runner);
        }
    }
}

/// Lets go of a dropped job with a report, if the app wants one.
pub(crate) fn report(cx: &Context<'_>, held: &Held, why: Dropping) -> Option<Put> {
    let outcome = match why {
        Dropping::Cancelled => Ended::Cancelled,
        Dropping::Expired => Ended::Expired,
    };
    let report = Report::of(&held.job, outcome);
    (report.is_wanted || cx.config.interests.has_outcome_hooks).then(|| {
        let report = Report { queue: held.queue(), is_wanted: true, ..report };
        let begun = held.started_at.map(|_| expiry::mark_started(&held.job));
        Put { report: Some(Box::new(report)), ..Place::Nowhere.with_any(begun) }
    })
}

/// Whether an expired job must go through the app's middleware, which may read the expiry in its payload.
pub(crate) fn middleware_must_see(cx: &Context<'_>, held: &Held) -> bool {
    cx.config.interests.has_server_middleware && held.kind == Kind::Ruby && expiry::is_in_payload(&held.job)
}

/// The job as the runner is to get it. The runner then calls the middleware, but not `perform`.
pub(crate) fn marked_expired(job: &Job) -> Job {
    job.edit().set("posse_expired", true).finish()
}
