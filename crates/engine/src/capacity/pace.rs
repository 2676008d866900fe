//! How many jobs to hold ahead of the threads: a few milliseconds' worth, and none unless jobs are short.

use std::time::Duration;

use posse_protocol::Moment;

/// Finished jobs are counted over this window, and the one before it.
const WINDOW: Duration = Duration::from_millis(10);
/// Longer jobs gain nothing from being fetched early, and are not counted.
pub(super) const SHORT: Duration = Duration::from_millis(20);
const AHEAD: Duration = Duration::from_millis(6);
const MAX_AHEAD: usize = 1000;

#[derive(Clone, Default)]
pub(super) struct Pace {
    window_began: Moment,
    counts: [usize; 2],
    round_trip: Duration,
}

impl Pace {
    pub fn finished(&mut self, took: Duration, now: Moment) {
        self.roll(now);
        self.counts[0] += usize::from(took < SHORT);
    }

    pub fn exchanged(&mut self, round_trip: Duration) {
        self.round_trip = (self.round_trip * 3 + round_trip.min(WINDOW)) / 4;
    }

    pub fn ahead(&mut self, now: Moment) -> usize {
        self.roll(now);
        let per_window = self.counts[0].max(self.counts[1]) as u128;
        ((per_window * (AHEAD + 2 * self.round_trip).as_micros() / WINDOW.as_micros()) as usize).min(MAX_AHEAD)
    }

    fn roll(&mut self, now: Moment) {
        let age = now - self.window_began;
        if age >= WINDOW {
            self.counts = [0, if age < 2 * WINDOW { self.counts[0] } else { 0 }];
            self.window_began = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_short_and_recent_jobs_earn_any() {
        let now = Moment(0);
        let mut pace = Pace::default();
        (0..100).for_each(|_| pace.finished(Duration::from_secs(1), now));
        assert_eq!(pace.ahead(now), 0);
        (0..100).for_each(|_| pace.finished(Duration::ZERO, now));
        assert_eq!([0, 1, 3].map(|windows| pace.ahead(now + WINDOW * windows)), [60, 60, 0]);
    }
}
