//! Limits on the jobs of a class, a queue or a key, across every daemon on a Redis.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Seconds;
use crate::value::{Setting, parsed};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// How many may run at once.
    pub concurrency: Option<u32>,
    pub rate: Option<Rate>,
}

/// At most `count` starts in any stretch of time as long as `period`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rate {
    pub count: u32,
    pub period: Duration,
}

const PERIODS: [(&str, u64); 4] = [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400)];

impl Limits {
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

impl Rate {
    /// Redis remembers each start for the length of the period.
    const MAX_COUNT: u32 = 1_000_000;
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (count, period) = text.split_once('/').map(|(count, period)| (count.trim(), period.trim()))?;
            let named = PERIODS.iter().find(|(name, _)| [&name[..1], &name[..3], name].contains(&period));
            let period = named.map(|(_, seconds)| Seconds::new(*seconds)).or_else(|| period.parse().ok())?.0;
            let (count, millis) = (count.parse().ok()?, (period.as_secs_f64() * 1000.0).round() as u64);
            ((1..=Self::MAX_COUNT).contains(&count) && millis > 0)
                .then_some(Self { count, period: Duration::from_millis(millis) })
        };
        read().ok_or("expected 1 to 1000000 jobs and a time, such as 100/minute or 5/30s")
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PERIODS.iter().find(|(_, seconds)| Duration::from_secs(*seconds) == self.period) {
            Some((name, _)) => write!(f, "{}/{name}", self.count),
            None => write!(f, "{}/{}", self.count, Seconds(self.period)),
        }
    }
}

parsed!(Rate);

impl TryFrom<String> for Rate {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Rate> for String {
    fn from(rate: Rate) -> Self {
        rate.to_string()
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.concurrency, self.rate) {
            (Some(count), Some(rate)) => write!(f, "{count} at once, {rate}"),
            (Some(count), None) => write!(f, "{count} at once"),
            (None, Some(rate)) => rate.fmt(f),
            (None, None) => f.write_str("no limit"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn reads_rates() {
        for (text, shown) in
            [("100/minute", "100/minute"), (" 5 / s", "5/second"), ("2/60m", "2/hour"), ("5/30s", "5/30s")]
        {
            assert_eq!(text.parse::<Rate>().unwrap().to_string(), shown);
        }
        for text in ["", "100", "0/minute", "-1/s", "5/0", "5/week", "1000001/day"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), ..ProptestConfig::default() })]

        #[test]
        fn what_is_shown_reads_back(count in 1..=Rate::MAX_COUNT, millis in 1..1u64 << 36) {
            let rate = Rate { count, period: Duration::from_millis(millis) };
            prop_assert_eq!(rate.to_string().parse(), Ok(rate));
        }
    }
}
