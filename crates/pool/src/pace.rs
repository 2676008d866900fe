//! How many jobs to hold ahead of the threads: a few milliseconds' worth, and none unless jobs are short.

use std::time::{Duration, Instant};

/// Finished jobs are counted over this window, and the one before it.
const WINDOW: Duration = Duration::from_millis(10);
/// Longer jobs gain nothing from being fetched early, and are not counted.
pub(crate) const SHORT: Duration = Duration::from_millis(20);
const AHEAD: Duration = Duration::from_millis(6);
const MAX_AHEAD: usize = 1000;

pub(crate) struct Pace {
    window_began: Instant,
    counts: [usize; 2],
    round_trip: Duration,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { window_began: now, counts: [0; 2], round_trip: Duration::ZERO }
    }

    pub fn finished(&mut self, took: Duration, now: Instant) {
        self.roll(now);
        self.counts[0] += usize::from(took < SHORT);
    }

    pub fn exchanged(&mut self, round_trip: Duration) {
        self.round_trip = (self.round_trip * 3 + round_trip.min(WINDOW)) / 4;
    }

    pub fn ahead(&mut self, now: Instant) -> usize {
        self.roll(now);
        let per_window = self.counts[0].max(self.counts[1]) as u128;
        ((per_window * (AHEAD + 2 * self.round_trip).as_micros() / WINDOW.as_micros()) as usize).min(MAX_AHEAD)
    }

    fn roll(&mut self, now: Instant) {
        let age = now.saturating_duration_since(self.window_began);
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
        let now = Instant::now();
        let mut pace = Pace::new(now);
        (0..100).for_each(|_| pace.finished(Duration::from_secs(1), now));
        assert_eq!(pace.ahead(now), 0);
        (0..100).for_each(|_| pace.finished(Duration::ZERO, now));
        assert_eq!([0, 1, 3].map(|windows| pace.ahead(now + WINDOW * windows)), [60, 60, 0]);
    }
}
