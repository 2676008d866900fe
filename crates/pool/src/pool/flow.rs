//! Pauses, limits and the locks of unique jobs, as they touch the loop.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::unique::{Unique, Until};
use posse_job::{Job, Timestamp};
use posse_store::{Controls, JobId, Place, Source, Take, Ticket, Unlock, Waitlist};

use super::held::{Held, Stage};
use super::{Afterwards, Pool};
use crate::gates::Gate;
use crate::pace::SHORT;

impl Pool {
    pub(super) fn obey_controls(&mut self, controls: Controls) {
        let before = self.gates.controls().pauses.clone();
        self.gates.adopt(controls);
        let Controls { pauses, waitlists, .. } = self.gates.controls().clone();
        if self.plan.number == 0 {
            let is_in = |pauses: &[posse_store::Pause], target| pauses.iter().any(|pause| pause.target == target);
            for pause in pauses.iter().filter(|pause| !is_in(&before, pause.target.clone())) {
                tracing::warn!("paused {}", pause.target);
            }
            for pause in before.iter().filter(|pause| !is_in(&pauses, pause.target.clone())) {
                tracing::info!("resumed {}", pause.target);
            }
        }
        self.queues.pause(|queue| self.gates.is_paused(queue));
        waitlists.into_iter().for_each(|list| self.wake(&Source::Waitlist(list)));
        if pauses != before {
            self.hand_back_paused_suspects();
        }
    }

    /// Unlike other jobs, they may wait in a pool for minutes.
    fn hand_back_paused_suspects(&mut self) {
        for id in std::mem::take(&mut self.suspects).into_iter().rev() {
            let Some(held) = self.jobs.get(id) else { continue };
            if self.gates.is_paused(&held.queue) || self.gates.of(&held.job.class()) == Gate::Paused {
                self.hand_back(id);
            } else {
                self.suspects.push_front(id);
            }
        }
    }

    pub(super) fn tend_gates(&mut self) {
        if self.gates.has_expired_pause() {
            self.obey_controls(self.gates.controls().clone());
        }
        self.gates.due(self.now).for_each(|queue| self.queues.wake(queue));
    }

    /// What to ask for, given room for so many jobs.
    pub(super) fn plan_takes(&mut self, room: usize) -> Vec<Take> {
        // A job that is fetched ahead keeps a slot from a pool that could use it.
        let is_lasting = |held: &Held| {
            held.waitlist.is_some() || (matches!(held.stage, Stage::Running) && self.now - held.since > SHORT)
        };
        let free_threads =
            || self.shape.concurrency.saturating_sub(self.jobs.iter().filter(|(_, h)| is_lasting(h)).count());
        self.gates.add_waitlists(self.queues.plan(room), self.now, free_threads)
    }

    /// Sends a job that has just left its queue to a waitlist, if its class is paused or limited. Says whether it did.
    pub(super) fn hold_back(&mut self, ticket: Ticket, queue: &QueueName, job: &Job) -> bool {
        if self.gates.are_all_open() || self.gates.of(&job.class()) == Gate::Open {
            return false;
        }
        let list = Waitlist::new(&job.class(), queue.clone());
        self.wake(&Source::Waitlist(list.clone()));
        self.outbox.0.puts.push((ticket.id, Place::Waitlist(list, ticket).unchanged()));
        // To the pace it is a very short job, so a flood is cleared in large batches.
        self.pace.finished(Duration::ZERO, self.now);
        true
    }

    /// A job of this waitlist is leaving, and its slot is free for any queue's job of the class.
    pub(super) fn free_slot(&mut self, list: &Waitlist) {
        let lists = self.gates.controls().waitlists.iter().filter(|other| other.class == list.class);
        for list in Vec::from_iter(lists.chain([list]).cloned()) {
            self.wake(&Source::Waitlist(list));
        }
    }

    /// Runs the job once Redis has released its lock. A twin that is pushed after the job has begun must be kept.
    pub(super) fn unlock_and_run(&mut self, id: JobId) {
        let Some(held) = self.jobs.get(id) else { return };
        held.stage = Stage::Preparing;
        self.outbox.0.unlocks.extend(held.unlock(false));
        self.outbox.1.push(Afterwards::Run(id));
    }
}

impl Held {
    pub(super) fn unlocks_at_start(&self) -> bool {
        self.unique.as_ref().is_some_and(|unique| unique.rules.until == Until::Executing)
    }

    pub(super) fn unlock(&self, has_succeeded: bool) -> Option<Unlock> {
        let unique: &Unique = self.unique.as_ref()?;
        let successor =
            if has_succeeded { unique.successor(&self.job, Timestamp::now(), &mut fastrand::Rng::new()) } else { None };
        Some(Unlock { lock: unique.lock(&self.job), successor: successor.map(|job| (self.queue.clone(), job)) })
    }
}
