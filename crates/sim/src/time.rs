//! The virtual clock, and the events that wait for it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use posse_job::Timestamp;
use posse_protocol::{Moment, Now};

pub const START: Moment = Moment(1_000_000_000);
/// The wall clock begins in the year 2096, so that no key expires by itself when a trace is replayed on a real Redis.
const EPOCH: Duration = Duration::from_secs(4_000_000_000);

pub fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

/// As many short times as long ones: it is even in the logarithm.
pub fn between(random: &mut Rng, range: Range<f64>) -> Duration {
    seconds(range.start * (range.end / range.start).powf(random.f64()))
}

pub fn both_clocks(moment: Moment) -> Now {
    skewed(moment, 0.0)
}

/// What a clock reads that is this many seconds ahead of Redis's, or behind it.
pub fn skewed(moment: Moment, skew: f64) -> Now {
    let epoch = seconds(EPOCH.as_secs_f64() + skew);
    Now { moment, time: Timestamp::default() + epoch + (moment - START) }
}

/// When Redis's clock reads this many seconds.
pub fn moment_of(time: f64) -> Moment {
    Moment((START.0 as f64 + (time - EPOCH.as_secs_f64()) * 1e6) as u64)
}

/// Events of the same moment come in the order of their adding.
pub struct Agenda<E> {
    events: BTreeMap<(Moment, u64), E>,
    added: u64,
}

impl<E> Agenda<E> {
    pub fn new() -> Self {
        Self { events: BTreeMap::new(), added: 0 }
    }

    pub fn add(&mut self, at: Moment, event: E) {
        self.added += 1;
        self.events.insert((at, self.added), event);
    }

    pub fn next(&mut self) -> Option<(Moment, E)> {
        self.events.pop_first().map(|((at, _), event)| (at, event))
    }
}
