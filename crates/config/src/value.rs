//! The types that a setting can have, and how each is read from a variable or a file.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde_json::Value;

use crate::{Format, Level};

/// A type that settings are read into. An environment variable arrives as a string.
pub(crate) trait Setting: Sized {
    /// The error must not quote the value, which could be a password in the wrong place.
    fn read(value: &Value) -> Result<Self, String>;

    /// The value as `posse check` prints it.
    fn show(&self) -> String;
}

/// A length of time, written as seconds (`2.5`) or with a unit (`30m`, `2h`, `1d`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seconds(pub Duration);

impl Seconds {
    /// Longer times are slips, and adding them to a clock could overflow it.
    const MAX: f64 = 100.0 * 365.0 * 86_400.0;

    pub const fn new(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Seconds {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
        let seconds = units.iter().find_map(|(unit, size)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * size));
        let seconds = seconds.filter(|seconds| (0.0..=Self::MAX).contains(seconds));
        seconds.map(|s| Self(Duration::from_secs_f64(s.abs()))).ok_or("expected seconds, or a time such as 30m or 2h")
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}s", self.0.as_secs_f64())
    }
}

/// How many pools work each group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Processes {
    Fixed(NonZeroUsize),
    Auto,
}

impl FromStr for Processes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            _ => text.parse().map(Self::Fixed).or(Err("expected a number from 1, or auto")),
        }
    }
}

impl fmt::Display for Processes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(count) => count.fmt(f),
            Self::Auto => f.write_str("auto"),
        }
    }
}

/// How many threads each pool has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threads {
    /// 0 is as if it were not set.
    Fixed(u32),
    Auto,
}

impl FromStr for Threads {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "auto" => Ok(Self::Auto),
            count => count.parse().map(Self::Fixed).or(Err("expected a whole number, or auto")),
        }
    }
}

impl fmt::Display for Threads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(count) => count.fmt(f),
            Self::Auto => f.write_str("auto"),
        }
    }
}

impl Setting for String {
    fn read(value: &Value) -> Result<Self, String> {
        match value {
            Value::String(text) => Ok(text.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err("expected a string or a number".into()),
        }
    }

    fn show(&self) -> String {
        self.clone()
    }
}

impl Setting for PathBuf {
    fn read(value: &Value) -> Result<Self, String> {
        value.as_str().map(Self::from).ok_or_else(|| "expected a path".into())
    }

    fn show(&self) -> String {
        self.display().to_string()
    }
}

impl Setting for bool {
    fn read(value: &Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_lowercase);
        match text.trim() {
            "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
            "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
            _ => Err("expected true or false".into()),
        }
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn read(value: &Value) -> Result<Self, String> {
        let Value::Array(items) = value else { return Ok(vec![T::read(value)?]) };
        let item = |(index, item)| T::read(item).map_err(|cause| format!("item {}: {cause}", index + 1));
        items.iter().enumerate().map(item).collect()
    }

    fn show(&self) -> String {
        format!("[{}]", self.iter().map(T::show).collect::<Vec<_>>().join("; "))
    }
}

impl<T: Setting> Setting for BTreeMap<String, T> {
    fn read(value: &Value) -> Result<Self, String> {
        let pairs = value.as_object().ok_or("expected a hash")?.iter().filter(|(_, value)| !value.is_null());
        pairs
            .map(|(key, value)| Ok((key.clone(), T::read(value).map_err(|cause| format!("'{key}': {cause}"))?)))
            .collect()
    }

    fn show(&self) -> String {
        format!(
            "{{{}}}",
            self.iter().map(|(key, value)| format!("{key}: {}", value.show())).collect::<Vec<_>>().join("; ")
        )
    }
}

/// For a value that is taken apart elsewhere.
impl Setting for Value {
    fn read(value: &Value) -> Result<Self, String> {
        Ok(value.clone())
    }

    fn show(&self) -> String {
        "(set)".into()
    }
}

/// Makes settings of types that parse from text and display as it.
macro_rules! parsed {
    ($($type:ty $(: $expected:literal)?),*) => {$(
        impl Setting for $type {
            fn read(value: &serde_json::Value) -> Result<Self, String> {
                String::read(value)?.trim().parse::<Self>()$(.or(Err($expected)))?.map_err(String::from)
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    )*};
}
pub(crate) use parsed;

parsed!(u16: "expected a number up to 65535", u32: "expected a whole number", u64: "expected a whole number");
parsed!(Seconds, Processes, Threads, Format, Level, posse_job::limiter::Mode);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_times() {
        for (text, millis) in [("25", 25_000), ("0.5", 500), ("250ms", 250), ("30m", 1_800_000), ("1d", 86_400_000)] {
            assert_eq!(text.parse(), Ok(Seconds(Duration::from_millis(millis))));
        }
        for text in ["", "-1", "NaN", "inf", "1e99", "5 weeks"] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
