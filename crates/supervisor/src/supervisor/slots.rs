//! Keeping a pool in every slot, and a mold for those that need one.

use std::time::{Duration, Instant};

use posse_engine::Backoff;
use posse_pool::Plan;
use posse_pool::control::Command;

use super::{Phase, Supervisor};
use crate::child::{Child, Post};
use crate::event::ChildId;

/// A place that should always have a pool in it.
pub(super) struct Slot {
    pub plan: Plan,
    pub backoff: Backoff,
    pub next_start: Instant,
}

impl Slot {
    pub fn new(plan: Plan) -> Self {
        Self { backoff: Backoff::new(plan.settings.max_backoff), plan, next_start: Instant::now() }
    }
}

impl Supervisor {
    /// Starts what is missing and kills what is overdue. Returns when to look again.
    pub(super) fn reconcile(&mut self, now: Instant) -> Instant {
        let mut deadlines = vec![now + Duration::from_secs(1)];
        deadlines.extend(self.embedded.as_mut().and_then(|embedded| embedded.tend(now)));
        deadlines.extend(self.kill_overdue(now));
        self.match_molds();
        if matches!(self.phase, Phase::Starting | Phase::Running) {
            let in_roll =
                self.roll.as_ref().filter(|roll| roll.has_begun_on_slot()).map(|roll| Post::Pool(roll.number));
            let is_vacant = |slot: &&mut Slot| {
                let post = Post::of(&slot.plan);
                in_roll.as_ref() != Some(&post)
                    && !self.children.iter().any(|child| child.is_serving() && child.post == post)
            };
            let mut due = Vec::new();
            for slot in self.molds.iter_mut().chain(&mut self.slots).filter(is_vacant) {
                if now >= slot.next_start {
                    // In case it cannot even be spawned.
                    slot.next_start = now + Duration::from_secs(1);
                    due.push(slot.plan.clone());
                }
                deadlines.push(slot.next_start);
            }
            due.iter().for_each(|plan| _ = self.spawn(plan));
        }
        deadlines.into_iter().min().unwrap_or(now)
    }

    /// Keeps a slot for each mold that some plan names, and no others.
    fn match_molds(&mut self) {
        let mut plans: Vec<_> =
            self.slots.iter().map(|slot| &slot.plan).chain(self.roll.iter().flat_map(|roll| &roll.plans)).collect();
        // The app sizes its connection pools as it loads, so it loads as the pool with the most threads.
        plans.sort_by_key(|plan| std::cmp::Reverse(plan.concurrency()));
        self.molds.retain(|mold| plans.iter().any(|plan| plan.mold == mold.plan.mold));
        for plan in plans.into_iter().filter(|plan| plan.mold.is_some()) {
            if !self.molds.iter().any(|mold| mold.plan.mold == plan.mold) {
                self.molds.push(Slot::new(Plan { keeps_mold: true, ..plan.clone() }));
            }
        }
        for child in self.children.iter_mut().filter(|child| child.is_serving() && matches!(child.post, Post::Mold(_)))
        {
            if !self.molds.iter().any(|mold| Post::of(&mold.plan) == child.post) {
                child.tell(Command::Stop);
            }
        }
    }

    pub(super) fn spawn(&mut self, plan: &Plan) -> Option<ChildId> {
        self.spawned += 1;
        let id = ChildId(self.spawned);
        let child = Child::spawn(id, &self.with_predecessors(plan), &self.sinks, &self.events);
        self.children
            .push(child.inspect_err(|error| tracing::error!("cannot start pool {}: {error}", plan.number)).ok()?);
        Some(id)
    }
}
