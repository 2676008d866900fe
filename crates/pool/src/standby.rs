//! Spares Redis a stampede of idle pools at every push.
//!
//! A push wakes every idle pool, and one gets the job. A pool that keeps losing that race *stands by*: it leaves the
//! queue to the winner, and looks only after a delay. A pool that gets busy summons the others back at once, so the
//! delay is felt only if the winner stops, or is a plain Sidekiq.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use posse_catalog::QueueName;

/// In a row. One or two can come from hearing late of a job that the pool took itself.
const LOSSES: u32 = 3;
const DELAY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Standby(HashMap<QueueName, Race>);

#[derive(Default)]
struct Race {
    losses: u32,
    /// Whether the queue is being asked because of a push.
    is_on: bool,
    put_off_until: Option<Instant>,
}

impl Standby {
    /// Notes a push, and says whether to ask the queue now.
    pub fn pushed(&mut self, queue: &QueueName, now: Instant) -> bool {
        let race = self.0.entry(queue.clone()).or_default();
        race.is_on = race.losses < LOSSES;
        if !race.is_on {
            race.put_off_until.get_or_insert(now + DELAY);
        }
        race.is_on
    }

    pub fn asked(&mut self, queue: &QueueName, had_jobs: impl FnOnce() -> bool) {
        let Some(race) = self.0.get_mut(queue) else { return };
        if had_jobs() {
            self.0.remove(queue);
        } else {
            race.losses += u32::from(std::mem::take(&mut race.is_on));
        }
    }

    /// Whether the pool stands by, or may after the next exchange.
    pub fn awaits_summons(&self) -> bool {
        self.0.values().any(|race| race.losses + 1 >= LOSSES)
    }

    /// The queues whose delay is over.
    pub fn due(&mut self, now: Instant) -> impl Iterator<Item = &QueueName> {
        self.0
            .iter_mut()
            .filter_map(move |(queue, race)| race.put_off_until.take_if(|until| *until <= now).map(|_| queue))
    }

    /// Ends the standby, and returns the queues that were put off.
    pub fn summon(&mut self) -> impl Iterator<Item = QueueName> {
        self.0.drain().filter_map(|(queue, race)| race.put_off_until.map(|_| queue))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_queue_that_is_lost_thrice_is_put_off_and_only_until_a_win_or_a_summons() {
        let (shared, own, now) = (QueueName::from("shared"), QueueName::from("own"), Instant::now());
        let standing_by = || {
            let mut standby = Standby::default();
            for _ in 0..LOSSES {
                assert!(standby.pushed(&shared, now));
                standby.asked(&shared, || false);
                standby.asked(&shared, || false);
            }
            assert!(standby.awaits_summons() && !standby.pushed(&shared, now) && standby.pushed(&own, now));
            standby
        };

        let mut standby = standing_by();
        assert_eq!([now, now + DELAY, now + DELAY].map(|time| standby.due(time).count()), [0, 1, 0]);
        standby.asked(&shared, || true);
        assert!(standby.pushed(&shared, now));

        let mut standby = standing_by();
        assert!(standby.summon().eq([shared.clone()]) && standby.pushed(&shared, now));
    }
}
