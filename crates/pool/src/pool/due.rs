//! Due jobs in an app that has client middleware. They are held while Ruby looks at them, so a crash loses none.

use posse_job::{Changes, Job, Timestamp, due};
use posse_runner::{Order, RunnerId};
use posse_store::{JobId, Set, Source};

use super::Pool;

/// How many are taken from each set at a time.
const BATCH: usize = 50;

impl Pool {
    pub(super) fn room_for_due(&mut self) -> usize {
        if self.due.is_empty() && std::mem::take(&mut self.wants_due) { BATCH } else { 0 }
    }

    pub(super) fn pass_through_middleware(&mut self, id: JobId, set: Set, job: Job) {
        let Some(member) = self.crew.main(crate::crew::Kind::Ruby) else { return self.return_due_job(id, set) };
        member.runner.order(&Order::Prepare { id, job: job.as_str().to_owned() });
        self.due.insert(id, (member.runner.id, set, job));
        self.wants_due = true;
    }

    /// `changes` is `None` if the middleware cancelled the push.
    pub(super) fn prepared(&mut self, id: JobId, changes: Option<&Changes>) {
        let Some((_, _, job)) = self.due.remove(&id) else { return };
        match changes.map(|changes| job.edit().apply(changes).finish()) {
            Some(job) => self.outbox.0.puts.push((id, due::prepare(&job, Timestamp::now()).into())),
            None => self.outbox.0.done.push(id),
        }
    }

    pub(super) fn return_due_jobs(&mut self, runner: RunnerId) {
        for (id, (_, set, _)) in self.due.extract_if(|_, (with, ..)| *with == runner).collect::<Vec<_>>() {
            self.return_due_job(id, set);
        }
    }

    fn return_due_job(&mut self, id: JobId, set: Set) {
        self.outbox.0.puts.push((id, Source::Due(set).home(id).unchanged()));
    }
}
