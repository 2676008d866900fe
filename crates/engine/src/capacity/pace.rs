//! How many jobs to hold ahead of the threads: 20 milliseconds' worth, and none unless jobs end often.

use std::time::Duration;

use posse_protocol::Moment;

pub(super) const SHORT: Duration = Duration::from_millis(20);
/// Longer jobs gain nothing from being fetched early, and are not counted.
const MIDDLING: Duration = Duration::from_millis(500);
const AHEAD: Duration = Duration::from_millis(20);
const MAX_AHEAD: usize = 1200;
/// The most to fetch ahead at once. With several such batches in hand, Redis, pool and runner each have one to work on.
pub(super) const MAX_BATCH: usize = 400;
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(10);

/// Short jobs are counted over a short time, so that a flood of them is met at once.
#[derive(Clone, Default)]
pub(super) struct Pace {
    short: Rate<10>,
    middling: Rate<200>,
    round_trip: Duration,
}

/// Counts over a window of this many milliseconds, and the one before it.
#[derive(Clone, Default)]
struct Rate<const MILLIS: u64> {
    began: Moment,
    counts: [usize; 2],
}

impl Pace {
    pub fn finished(&mut self, took: Duration, now: Moment) {
        if took < SHORT {
            self.short.count(now);
        } else if took < MIDDLING {
            self.middling.count(now);
        }
    }

    pub fn exchanged(&mut self, round_trip: Duration) {
        self.round_trip = (self.round_trip * 3 + round_trip.min(LONGEST_ROUND_TRIP)) / 4;
    }

    pub fn ahead(&mut self, now: Moment) -> usize {
        self.jobs_in(AHEAD + 2 * self.round_trip, now).min(MAX_AHEAD)
    }

    /// How few of those may be left before more are fetched. Redis's cost is mostly for each exchange.
    pub fn reserve(&mut self, now: Moment) -> usize {
        let ahead = self.ahead(now);
        self.jobs_in(AHEAD / 4 + 2 * self.round_trip, now).max(ahead.saturating_sub(MAX_BATCH)).min(ahead * 3 / 4)
    }

    fn jobs_in(&mut self, time: Duration, now: Moment) -> usize {
        self.short.within(time, now) + self.middling.within(time, now)
    }
}

impl<const MILLIS: u64> Rate<MILLIS> {
    const WINDOW: Duration = Duration::from_millis(MILLIS);

    fn count(&mut self, now: Moment) {
        self.roll(now);
        self.counts[0] += 1;
    }

    /// How many are to be expected in this time.
    fn within(&mut self, time: Duration, now: Moment) -> usize {
        self.roll(now);
        (self.counts[0].max(self.counts[1]) as u128 * time.as_micros() / Self::WINDOW.as_micros()) as usize
    }

    fn roll(&mut self, now: Moment) {
        let age = now - self.began;
        if age >= Self::WINDOW {
            self.counts = [0, if age < 2 * Self::WINDOW { self.counts[0] } else { 0 }];
            self.began = now;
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
        assert_eq!([0, 10, 30].map(|millis| pace.ahead(now + Duration::from_millis(millis))), [200, 200, 0]);
    }

    #[test]
    fn middling_jobs_earn_one_for_each_fifty_a_second() {
        for (finished, ahead) in [(9, 0), (10, 1), (30, 3)] {
            let mut pace = Pace::default();
            (0..finished).for_each(|_| pace.finished(Duration::from_millis(60), Moment(0)));
            assert_eq!(pace.ahead(Moment(0)), ahead);
        }
    }

    #[test]
    fn more_are_fetched_when_a_quarter_is_left_or_there_is_room_for_a_whole_batch() {
        for (finished, reserve) in [(20, 10), (350, 300), (5000, 900)] {
            let mut pace = Pace::default();
            (0..finished).for_each(|_| pace.finished(Duration::ZERO, Moment(0)));
            assert_eq!(pace.reserve(Moment(0)), reserve);
        }
    }

    #[test]
    fn a_job_at_a_bound_counts_as_the_longer_kind() {
        let ahead = |took| {
            let mut pace = Pace::default();
            (0..10).for_each(|_| pace.finished(took, Moment(0)));
            pace.ahead(Moment(0))
        };
        assert_eq!([SHORT / 2, SHORT, MIDDLING].map(ahead), [20, 1, 0]);
    }

    #[test]
    fn a_slow_redis_earns_two_round_trips_more_within_reason() {
        let mut pace = Pace::default();
        (0..100).for_each(|_| pace.finished(Duration::ZERO, Moment(0)));
        let mut after = |millis| {
            pace.exchanged(Duration::from_millis(millis));
            (pace.ahead(Moment(0)), pace.reserve(Moment(0)))
        };
        assert_eq!([8, 6, 1000].map(&mut after), [(240, 90), (260, 110), (295, 145)]);
    }

    #[test]
    fn a_count_is_forgotten_after_two_windows() {
        let ahead_after = |millis| {
            let mut pace = Pace::default();
            pace.finished(Duration::ZERO, Moment(0));
            pace.ahead(Moment(0) + Duration::from_millis(millis))
        };
        assert_eq!([19, 20].map(ahead_after), [2, 0]);
    }
}
