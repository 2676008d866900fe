//! A cron expression, with the time zone that may follow it.

use std::{fmt, str::FromStr};

use croner::parser::{CronParser, FixedTimeRule, Seconds};
use jiff::tz::{Offset, TimeZone};
use posse_job::Timestamp;
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cron {
    text: String,
    pattern: Box<croner::Cron>,
    zone: TimeZone,
}

impl Cron {
    /// The first tick after `time`.
    ///
    /// When the clocks change, a fixed time of day comes once: at its first passing, or at the end of the gap.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let second = jiff::Timestamp::from_second(jiff::Timestamp::from(time).as_second()).ok()?;
        let next = self.pattern.find_next_occurrence(&second.to_zoned_datetime(self.zone.clone()), false).ok()?;
        Timestamp::from_number(next.timestamp().as_second() as f64).filter(|next| *next > time)
    }

    /// `2026-03-08T03:00:00-04:00`, in the expression's own zone.
    pub fn show(&self, time: Timestamp) -> String {
        let time = jiff::Timestamp::from(time);
        time.display_with_offset(self.zone.to_offset(time)).to_string()
    }
}

impl FromStr for Cron {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("it is longer than the limit of {MAX_BYTES} bytes"));
        }
        let mut fields: Vec<_> = text.split_whitespace().collect();
        let has_zone = match fields[..] {
            [nickname, _] => nickname.starts_with('@'),
            [_, _, _, _, _, last] => zone(last).is_some() || last.contains('/') && last.starts_with(char::is_uppercase),
            _ => fields.len() == 7,
        };
        let zone = match fields.pop_if(|_| has_zone) {
            Some(name) => zone(name).ok_or_else(|| format!("there is no time zone {name:?}"))?,
            None => TimeZone::system(),
        };
        let pattern = match fields[..] {
            ["@noon"] => "0 12 * * *".to_owned(),
            ["@midnight"] => "@daily".to_owned(),
            [nickname] if nickname.starts_with('@') => nickname.to_owned(),
            _ if matches!(fields.len(), 5 | 6) && !fields[0].starts_with(char::is_alphabetic) => translate(&fields),
            _ => return Err("expected five fields, or six with the seconds first, and then perhaps a time zone".into()),
        };
        let parser = CronParser::builder().seconds(Seconds::Optional).sloppy_ranges(true);
        let parser = parser.dom_and_dow(text.contains('&')).fixed_time_rule(FixedTimeRule::NoWildcard).build();
        let pattern = parser.parse(&pattern).map_err(|error| error.to_string())?;
        let cron = Self { text: text.trim().to_owned(), pattern: Box::new(pattern), zone };
        cron.after(Timestamp::now()).map(|_| cron).ok_or_else(|| "no such time will ever come".into())
    }
}

fn zone(name: &str) -> Option<TimeZone> {
    let Some((hours, minutes)) = name.strip_prefix(['+', '-']).and_then(|offset| offset.split_once(':')) else {
        return TimeZone::get(name).ok().filter(|_| name.starts_with(char::is_alphabetic));
    };
    let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes.parse::<u8>().ok()?) * 60;
    Offset::from_seconds(if name.starts_with('-') { -seconds } else { seconds }).ok().map(TimeZone::fixed)
}

/// From fugit's spellings to croner's. Fields are counted from the weekday, since the seconds may be left out.
fn translate(fields: &[&str]) -> String {
    let item = |item: &str, from_end: usize| match (from_end, item.to_lowercase().trim_end_matches('&')) {
        (0, item) if item.contains('#') => item.replace("#-1", "#L").replace("#last", "#L"),
        (2, "last" | "-1") => "L".to_owned(),
        (3, "24") => "0".to_owned(),
        (_, item) => unwrap_range(item, from_end).unwrap_or_else(|| item.to_owned()),
    };
    let field = |(index, field): (usize, &&str)| {
        field.split(',').map(|part| item(part, fields.len() - 1 - index)).collect::<Vec<_>>().join(",")
    };
    fields.iter().enumerate().map(field).collect::<Vec<_>>().join(" ")
}

/// Splits a range that runs past the end of its field, such as `22-2` or `fri-mon`.
fn unwrap_range(item: &str, from_end: usize) -> Option<String> {
    const NAMES: [&str; 2] = ["sun mon tue wed thu fri sat", "- jan feb mar apr may jun jul aug sep oct nov dec"];
    let (least, most) = [(0, 7), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59)][from_end];
    let number =
        |text: &str| text.parse().ok().or_else(|| NAMES.get(from_end)?.split(' ').position(|name| name == text));
    let (first, last) = item.split_once('-').and_then(|(first, last)| number(first).zip(number(last)))?;
    (first > last).then(|| format!("{first}-{most},{least}-{last}"))
}

impl fmt::Display for Cron {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl TryFrom<String> for Cron {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Cron> for String {
    fn from(cron: Cron) -> Self {
        cron.text
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn ticks(expression: &str, from: &str) -> Vec<String> {
        let cron: Cron = expression.parse().unwrap();
        let from = Timestamp::from_number(from.parse::<jiff::Timestamp>().unwrap().as_second() as f64).unwrap();
        std::iter::successors(cron.after(from), |tick| cron.after(*tick)).take(2).map(|tick| cron.show(tick)).collect()
    }

    #[test]
    fn a_change_of_the_clocks_neither_doubles_nor_skips_a_fixed_time() {
        for (expression, from, expected) in [
            ("59 1 * * *", "2026-11-01T00:00Z", ["2026-11-01T01:59:00-04:00", "2026-11-02T01:59:00-05:00"]),
            ("59 1 * * *", "2026-11-01T06:30Z", ["2026-11-02T01:59:00-05:00", "2026-11-03T01:59:00-05:00"]),
            ("30 2 * * *", "2026-03-08T00:00Z", ["2026-03-08T03:00:00-04:00", "2026-03-09T02:30:00-04:00"]),
            ("59 * * * *", "2026-11-01T05:00Z", ["2026-11-01T01:59:00-04:00", "2026-11-01T01:59:00-05:00"]),
        ] {
            assert_eq!(ticks(&format!("{expression} America/New_York"), from), expected);
        }
    }

    #[test]
    fn what_cannot_be_read_is_refused() {
        for text in [
            "",
            "every 5 minutes",
            "every day at 6 pm",
            "0 0 31 2 *",
            "61 * * * *",
            "0 0 * * sun%2",
            "0 0 * * * Mars/Base",
        ] {
            assert!(text.parse::<Cron>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(10), ..ProptestConfig::default() })]

        #[test]
        fn any_text_is_refused_or_has_a_next_tick(text in r"((\*|[0-9]{1,2}|L|mon|é)([-/,#&]-?[0-9]{1,3})? ){4,6}(UTC|\+02:00)?") {
            match text.parse::<Cron>() {
                Ok(cron) => prop_assert!(cron.after(Timestamp::now()) > Some(Timestamp::now())),
                Err(cause) => prop_assert!(!cause.is_empty()),
            }
        }
    }
}
