//! Time that only goes forward.

use std::ops::{Add, Sub};
use std::time::Duration;

use posse_job::Timestamp;

/// A reading of the system's monotonic clock, in microseconds.
///
/// Unlike an `Instant` it means the same in a runner, a test can make one up, and no sum overflows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Moment(pub u64);

/// Both clocks. Waits are measured by the first, and only what is stored or shown uses the second.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub moment: Moment,
    pub time: Timestamp,
}

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is not earlier.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}
