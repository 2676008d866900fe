//! The virtual clock, and the events that wait for it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use posse_engine::Now;
use posse_job::Timestamp;
use posse_protocol::Moment;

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
    Now { moment, time: Timestamp::default() + EPOCH + (moment - START) }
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
