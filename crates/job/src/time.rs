//! Wall-clock time as Sidekiq stores it.

use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A moment between 1970 and the year 5138, to the microsecond.
///
/// It displays as seconds with a fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(u64);

/// How `created_at`, `enqueued_at`, `failed_at` and `retried_at` are written. Gems assume their own Sidekiq's way.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum TimeUnit {
    /// With a fraction. Every version of Sidekiq itself reads this correctly.
    #[default]
    Seconds,
    Milliseconds,
}

impl TimeUnit {
    pub fn of_sidekiq(major: u32) -> Self {
        if major >= 8 { Self::Milliseconds } else { Self::Seconds }
    }
}

/// Numbers from here up are milliseconds (1973 onwards); as seconds they would lie past the year 5138.
const MILLISECONDS_FROM: f64 = 1e11;

impl Timestamp {
    const MAX: Self = Self(MILLISECONDS_FROM as u64 * 1_000_000);

    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// Reads seconds or milliseconds, told apart by size.
    pub fn from_number(number: f64) -> Option<Self> {
        let micros = if number < MILLISECONDS_FROM { number * 1e6 } else { number * 1e3 };
        (0.0..=Self::MAX.0 as f64).contains(&micros).then(|| Self(micros.round() as u64))
    }

    pub fn as_micros(self) -> u64 {
        self.0
    }

    /// Rounded down.
    pub fn to_millisecond(self) -> Self {
        Self(self.0 - self.0 % 1000)
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// The day in UTC, which displays as `2026-03-05`.
    pub fn date(self) -> jiff::civil::Date {
        jiff::tz::Offset::UTC.to_datetime(self.into()).date()
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0) + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl From<Timestamp> for jiff::Timestamp {
    fn from(time: Timestamp) -> Self {
        Self::from_microsecond(time.0 as i64).unwrap_or(Self::MAX)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self((u128::from(self.0) + duration.as_micros()).min(Self::MAX.0.into()) as u64)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:06}", self.0 / 1_000_000, self.0 % 1_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_by_size_and_writes_a_fraction() {
        for number in [1_797_747_613.0, 1_797_747_613_000.0] {
            assert_eq!(Timestamp::from_number(number).unwrap().to_string(), "1797747613.000000");
        }
        for number in [-1.0, f64::NAN, 1e300] {
            assert_eq!(Timestamp::from_number(number), None);
        }
    }
}
