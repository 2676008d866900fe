//! A cron expression, with the time zone that may follow it.

mod fields;

use std::fmt;
use std::str::FromStr;

use croner::parser::{CronParser, FixedTimeRule, Seconds};
use jiff::tz::{Offset, TimeZone};
use posse_job::Timestamp;
use serde::{Deserialize, Serialize};

use self::fields::{Days, Field};

const MAX_BYTES: usize = 1000;
/// The calendar repeats within this many days, so an expression with no tick in them has none.
const CYCLE_DAYS: usize = 29 * 366;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cron {
    text: String,
    /// The times of day.
    times: Box<croner::Cron>,
    days: Days,
    zone: TimeZone,
    follows_host_zone: bool,
}

impl Cron {
    /// The first tick after `time`.
    ///
    /// When the clocks change, a fixed time of day comes once: at its first passing, or at the end of the gap.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let second = jiff::Timestamp::from_second(jiff::Timestamp::from(time).as_second()).ok()?;
        let mut from = (second.to_zoned_datetime(self.zone.clone()), false);
        let next = loop {
            let next = self.times.find_next_occurrence(&from.0, from.1).ok()?;
            let mut dates = next.date().series(jiff::Span::new().days(1)).take(CYCLE_DAYS);
            match dates.find(|date| self.days.contains(*date))? {
                date if date == next.date() => break next,
                date => from = (date.at(0, 0, 0, 0).to_zoned_datetime(self.zone.clone()).ok()?, true),
            }
        };
        Timestamp::from_number(next.timestamp().as_second() as f64).filter(|next| *next > time)
    }

    /// Whether it names hours or days, and no time zone.
    pub fn follows_host_zone(&self) -> bool {
        self.follows_host_zone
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
            ["@yearly" | "@annually"] => "0 0 1 1 *".to_owned(),
            ["@monthly"] => "0 0 1 * *".to_owned(),
            ["@weekly"] => "0 0 * * 0".to_owned(),
            ["@daily" | "@midnight"] => "0 0 * * *".to_owned(),
            ["@noon"] => "0 12 * * *".to_owned(),
            ["@hourly"] => "0 * * * *".to_owned(),
            _ => fields.join(" ").to_lowercase(),
        };
        let fields: Vec<_> = ["0"].into_iter().chain(pattern.split(' ')).collect();
        let ([_, second, minute, hour, day, month, weekday] | [second, minute, hour, day, month, weekday]) = fields[..]
        else {
            return Err("expected five fields, or six with the seconds first, and then perhaps a time zone".into());
        };
        let times =
            [time_field(Field::Second, second)?, time_field(Field::Minute, minute)?, time_field(Field::Hour, hour)?];
        let parser = CronParser::builder().seconds(Seconds::Required).fixed_time_rule(FixedTimeRule::NoWildcard);
        let times = parser.build().parse(&format!("{} * * *", times.join(" "))).map_err(|error| error.to_string())?;
        let days = Days::read(day, month, weekday)?;
        let follows_host_zone = !has_zone && [hour, day, month, weekday] != ["*"; 4];
        let cron = Self { text: text.trim().to_owned(), times: Box::new(times), days, zone, follows_host_zone };
        cron.after(Timestamp::now()).map(|_| cron).ok_or_else(|| "no such time will ever come".into())
    }
}

fn zone(name: &str) -> Option<TimeZone> {
    let Some(offset) = name.strip_prefix(['+', '-']) else {
        return TimeZone::get(name).ok().filter(|_| name.starts_with(char::is_alphabetic));
    };
    let (hours, minutes) =
        offset.split_once(':').or_else(|| offset.split_at_checked(2).filter(|_| offset.len() == 4))?;
    let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes.parse::<u8>().ok()?) * 60;
    Offset::from_seconds(if name.starts_with('-') { -seconds } else { seconds }).ok().map(TimeZone::fixed)
}

/// A field as croner takes it. A `*` is kept, since an expression with one repeats an hour that the clocks repeat.
fn time_field(field: Field, text: &str) -> Result<String, String> {
    let Some(values) = field.read(text)? else { return Ok("*".into()) };
    let wildcard = text.starts_with("*/").then(|| "*/99".to_owned());
    Ok(Vec::from_iter(wildcard.into_iter().chain(values.iter().map(i8::to_string))).join(","))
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
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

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
    fn a_range_of_every_day_restricts_nothing_but_one_of_every_weekday_does() {
        for (expression, days) in [("0 3 1-31 * mon", ["01-04", "01-11"]), ("0 3 9 * 0-6", ["01-01", "01-02"])] {
            let expected = days.map(|day| format!("2027-{day}T03:00:00+00:00"));
            assert_eq!(ticks(&format!("{expression} UTC"), "2027-01-01T00:00Z"), expected);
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
            "0 0 ? * mon",
            "0 0 15W * *",
            "0 0 -3-5 * *",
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
