//! Spares Redis a stampede of idle pools at every push.
//!
//! A push wakes every idle pool, and one gets the job. A pool that keeps losing that race *stands by*: it leaves the
//! queue to the winner. A pool that gets busy or stops fetching summons the others back at once, and so does the
//! recovery of a dead one. Should no summons come, as from a plain Sidekiq, the courier's poll finds the jobs.

use std::collections::HashMap;

use posse_catalog::QueueName;

/// In a row. One or two can come from hearing late of a job that the pool took itself.
const LOSSES: u32 = 3;

#[derive(Default)]
pub(crate) struct Standby(HashMap<QueueName, Race>);

#[derive(Default)]
struct Race {
    losses: u32,
    /// Whether there has been a push since the queue was last asked.
    is_on: bool,
}

impl Standby {
    /// Notes a push, and says whether to ask the queue.
    pub fn pushed(&mut self, queue: &QueueName) -> bool {
        let race = self.0.entry(queue.clone()).or_default();
        race.is_on = true;
        race.losses < LOSSES
    }

    pub fn asked(&mut self, queue: &QueueName, had_jobs: impl FnOnce() -> bool) {
        let Some(race) = self.0.get_mut(queue) else { return };
        if had_jobs() {
            self.0.remove(queue);
        } else {
            race.losses = (race.losses + u32::from(std::mem::take(&mut race.is_on))).min(LOSSES);
        }
    }

    /// Whether the pool stands by, or may after the next exchange.
    pub fn awaits_summons(&self) -> bool {
        self.0.values().any(|race| race.losses + 1 >= LOSSES)
    }

    /// Ends the standby, and returns the queues that have had pushes meanwhile.
    pub fn summon(&mut self) -> impl Iterator<Item = QueueName> {
        self.0.drain().filter(|(_, race)| race.is_on).map(|(queue, _)| queue)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_queue_that_is_lost_thrice_is_left_and_only_until_a_win_or_a_summons() {
        let (shared, own) = (QueueName::from("shared"), QueueName::from("own"));
        let standing_by = || {
            let mut standby = Standby::default();
            for _ in 0..LOSSES {
                assert!(standby.pushed(&shared));
                standby.asked(&shared, || false);
                standby.asked(&shared, || false);
            }
            assert!(standby.awaits_summons() && !standby.pushed(&shared));
            standby
        };

        let mut standby = standing_by();
        assert!(standby.pushed(&own));
        standby.asked(&shared, || true);
        assert!(standby.pushed(&shared));

        let mut standby = standing_by();
        assert!(standby.summon().eq([shared.clone()]) && standby.pushed(&shared));
    }
}
