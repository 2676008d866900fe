//! From a job's failure to its fate. The policy decides; the job's class is asked where Sidekiq would ask it.

use std::{fmt::Display, mem, time::Duration};

use posse_job::retry::{self, Answer, Failure, Fate, Step};
use posse_job::{Timestamp, crash::Suspect};
use posse_runner::{Order, RunnerId};
use posse_store::{JobId, Place, Put};

use super::held::Stage;
use super::{Afterwards, Outcome, Pool};
use crate::log::End;

impl Pool {
    /// Decides a failed job's fate, asking its class through `runner` if there is one.
    pub(super) fn fail(&mut self, id: JobId, failure: Failure, runner: Option<RunnerId>) {
        let Some(held) = self.jobs.get(id) else { return };
        let now = Timestamp::now();
        let failure = match held.doom.take() {
            Some(doom) => Failure { class_retry: failure.class_retry, ..*doom },
            None => failure,
        };
        let step = match Suspect::of(&held.job).and_then(|suspect| suspect.conviction()) {
            Some(_) => Step::Exhausted(retry::record(&held.job, &held.queue, &failure, now).0),
            None => self.shape.policy.assess(&held.job, &held.queue, &failure, now),
        };
        self.take_step(id, step, runner);
    }

    fn take_step(&mut self, id: JobId, step: Step, runner: Option<RunnerId>) {
        let Some(held) = self.jobs.get(id) else { return };
        let (runner, question) = match (runner, &step) {
            (Some(runner), Step::RetryIn { job, count }) => {
                (runner, Order::RetryIn { id, job: job.as_str().into(), count: *count })
            }
            (Some(runner), Step::Exhausted(job)) => (runner, Order::Exhausted { id, job: job.as_str().into() }),
            _ => {
                return self.seal(
                    id,
                    self.shape.policy.conclude(step, Timestamp::now(), &mut fastrand::Rng::new()),
                    runner,
                );
            }
        };
        held.stage = Stage::Failing(Box::new(step));
        self.crew.order(runner, &question);
    }

    pub(super) fn answered(&mut self, runner: RunnerId, id: JobId, answer: &Answer) {
        let step = match self.take_question(id) {
            Some(Step::RetryIn { job, count }) => {
                self.shape.policy.delay(job, count, answer, Timestamp::now(), &mut fastrand::Rng::new())
            }
            Some(Step::Exhausted(job)) => Step::Decided(self.shape.policy.bury(job, answer)),
            Some(Step::Decided(_)) | None => return,
        };
        self.take_step(id, step, Some(runner));
    }

    /// The thread of a failed job is free. If it was killed by a hook, a question is still open.
    pub(super) fn released(&mut self, runner: RunnerId, id: JobId) {
        self.conclude(id);
        self.crew.release(runner);
    }

    /// Decides a fate without the answer that was asked for.
    pub(super) fn conclude(&mut self, id: JobId) {
        if let Some(step) = self.take_question(id) {
            self.take_step(id, step, None);
        }
    }

    fn take_question(&mut self, id: JobId) -> Option<Step> {
        let held = self.jobs.get(id).filter(|held| matches!(held.stage, Stage::Failing(_)))?;
        let Stage::Failing(step) = mem::replace(&mut held.stage, Stage::Running) else { return None };
        Some(*step)
    }

    /// Settles the job. As in Sidekiq, death and error handlers run only once Redis has its fate.
    fn seal(&mut self, id: JobId, fate: Fate, runner: Option<RunnerId>) {
        let mourned = match &fate {
            Fate::Dead(job) => {
                tracing::warn!(
                    class = &*job.class(),
                    jid = &*job.jid(),
                    "the job has no retries left, and goes to dead"
                );
                Some(job.clone())
            }
            Fate::Discarded { job, mourned: true }
                if self.shape.policy.sidekiq >= [8, 0, 8] && job.is_truthy("retry") =>
            {
                Some(job.edit().set("discarded_at", Timestamp::now().as_micros() / 1000).finish())
            }
            Fate::Discarded { job, mourned } => mourned.then(|| job.clone()),
            Fate::Retry { .. } => None,
        };
        if let Some(held) = self.jobs.get(id).filter(|_| mourned.is_some()) {
            self.log.count_death(&held.job, &held.queue);
        }
        self.outbox.1.extend(runner.map(|runner| Afterwards::Close { runner, id, mourned }));
        self.settle(id, Outcome::Failed(fate));
    }

    /// Logs a failure that the pool saw itself. The job must then be sent to a runner, for its hooks to hear of it.
    pub(super) fn doom(&mut self, id: JobId, failure: Failure) {
        let Some(held) = self.jobs.get(id) else { return };
        let has_started = held.started_at != Timestamp::default();
        let took = if has_started { self.now - held.since } else { Duration::ZERO };
        if !has_started {
            held.started_at = Timestamp::now();
        }
        held.doom = Some(Box::new(failure.clone()));
        self.count(id, &End { took, cpu: None, failure: Some(&failure), fields: None });
    }

    /// Gives up a job that is not running. One that has already failed does not get to run again for free.
    pub(super) fn hand_back(&mut self, id: JobId) {
        match self.jobs.get(id).map(|held| held.doom.is_some()) {
            Some(true) => self.fail(id, Failure { class_retry: Some(true.into()), ..Failure::default() }, None),
            Some(false) => self.settle(id, Outcome::HandedBack),
            None => {}
        }
    }

    pub(super) fn unreadable(&mut self, id: JobId, cause: &dyn Display) {
        tracing::error!("a payload goes to dead unchanged, because {cause}");
        match self.jobs.get(id) {
            Some(_) => self.settle(id, Outcome::Unreadable),
            None => self.outbox.0.puts.push((id, Place::Dead.unchanged())),
        }
    }

    /// Redis refused a put, because its key holds another type of value.
    pub(super) fn blocked(&mut self, id: JobId, put: Put) {
        if matches!(put.place, Place::Dead) {
            return tracing::error!(
                "the key `dead` is not a sorted set, so a dead job stays held; delete or rename the key"
            );
        }
        tracing::error!("a job goes to dead, because the key for {:?} holds another type of value", put.place);
        self.outbox.0.puts.push((id, Put { place: Place::Dead, ..put }));
    }
}
