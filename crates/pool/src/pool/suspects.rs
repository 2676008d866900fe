//! Jobs that were running at a crash run again alone, until the culprit has crashed often enough to be buried.

use posse_job::crash::{self, Suspect};
use posse_store::Place;

use super::held::Stage;
use super::{Afterwards, Pool};
use crate::crew::Role;

/// A pool stops fetching while this many suspects wait their turn.
pub(super) const MAX_WAITING: usize = 2000;

impl Pool {
    pub(super) fn try_suspects(&mut self) {
        while let Some(&id) = self.suspects.front() {
            // A crash of the whole host would count against every suspect on trial, so a last chance is not shared.
            let is_last_chance = |job| Suspect::of(job).is_some_and(|suspect| suspect.count + 1 >= crash::LIMIT);
            if self.crew.load(Role::Isolation) > 0
                && self
                    .jobs
                    .iter()
                    .any(|(other, held)| (other == id || held.runner.is_some()) && is_last_chance(&held.job))
            {
                return;
            }
            let Some(held) = self.jobs.get(id) else { return };
            let Some(lane) = self.crew.free_lane(self.crew.kind_for(&held.job)) else { return };
            let Some(suspect) = Suspect::of(&held.job) else { return };
            self.suspects.pop_front();
            (lane.load, lane.since) = (1, self.now);
            (held.runner, held.stage) = (Some(lane.runner.id), Stage::Preparing);
            if let Some(conviction) = suspect.conviction() {
                self.doom(id, conviction);
                self.prepare(id, None);
            } else {
                // The crash is counted beforehand, since one that takes the pool with it cannot be counted after.
                self.outbox.0.puts.push((id, Place::Held.with(crash::blame(&held.job, &suspect.cause))));
                self.outbox.0.unlocks.extend(held.unlock(false).filter(|_| held.unlocks_at_start()));
                self.outbox.1.push(Afterwards::Run(id));
            }
        }
    }
}
