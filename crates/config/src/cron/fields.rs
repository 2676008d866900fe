//! The fields of a cron expression, read as fugit reads them, since that is what sidekiq-cron uses.

use std::collections::BTreeSet;

use jiff::civil::Date;

const WEEKDAYS: [&str; 7] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const LONGEST_MONTHS: [i8; 12] = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Field {
    Second,
    Minute,
    Hour,
    Day,
    Month,
    Weekday,
}

/// The values that a field allows. `None` is no restriction, which for days differs from a list of them all.
pub(super) type Values = Option<BTreeSet<i8>>;

/// One item of a list: `*`, `5` or `5-9`, each perhaps with a step.
struct Item {
    first: Option<i8>,
    last: Option<i8>,
    step: Option<usize>,
}

impl Field {
    fn bounds(self) -> (i8, i8) {
        match self {
            Self::Second | Self::Minute => (0, 59),
            Self::Hour => (0, 23),
            Self::Day => (1, 31),
            Self::Month => (1, 12),
            Self::Weekday => (0, 6),
        }
    }

    fn value(self, text: &str) -> Option<i8> {
        let (least, most) = self.bounds();
        let number = Some(text).filter(|text| text.trim_start_matches('-').len() <= 2 && !text.starts_with('+'));
        let number = number.and_then(|text| text.parse::<i8>().ok());
        let named = |names: &[&str]| names.iter().position(|name| *name == text).map(|index| index as i8 + least);
        match self {
            Self::Day if matches!(text, "l" | "last") => Some(-1),
            Self::Day => number.filter(|day| (least..=most).contains(&day.abs())),
            _ if text.starts_with('-') => None,
            Self::Month => number.filter(|month| (least..=most).contains(month)).or_else(|| named(&MONTHS)),
            // Hour 24 is midnight, and weekday 7 is Sunday.
            Self::Hour => number.filter(|hour| *hour <= most + 1),
            Self::Weekday => number.filter(|day| *day <= most + 1 && text.len() == 1).or_else(|| named(&WEEKDAYS)),
            Self::Second | Self::Minute => number.filter(|number| *number <= most),
        }
    }

    fn item(self, text: &str) -> Option<Item> {
        let (range, step) = match text.split_once('/') {
            Some((range, step)) if step.len() <= 2 && !step.starts_with('+') => (range, Some(step.parse().ok()?)),
            Some(_) => return None,
            None => (text, None),
        };
        // A leading hyphen is a sign.
        let (first, last) = match range.get(1..).and_then(|rest| rest.find('-')) {
            _ if matches!(range, "*" | "") => (None, None),
            Some(at) => (Some(self.value(&range[..=at])?), Some(self.value(&range[at + 2..])?)),
            None => (Some(self.value(range)?), None),
        };
        (step != Some(0)).then_some(Item { first, last, step })
    }

    /// For any field but the weekday.
    pub fn read(self, text: &str) -> Result<Values, String> {
        let (least, most) = self.bounds();
        let (mut values, mut is_any) = (BTreeSet::new(), false);
        for text in self.items(text)? {
            let Item { first, last, step } = self.item(text).ok_or_else(|| self.refusal(text))?;
            let start = first.unwrap_or(least);
            let end = match last {
                None if first.is_some() && step.is_none() => start,
                Some(last) if last > 0 || start <= 0 || self != Self::Day => last,
                _ => most,
            };
            if (start < 0) != (end < 0) {
                return Err(self.refusal(text));
            }
            is_any |= (start, end, step.unwrap_or(1)) == (least, most, 1);
            let (low, high) = if start < 0 { (-most, -1) } else { (least, most) };
            // A range may run past the end of its field, as `22-2` does.
            let passed: Vec<_> = match start <= end {
                true => (start..=end).collect(),
                false => (start..=high.max(start)).chain(low..=end).collect(),
            };
            values.extend(passed.into_iter().step_by(step.unwrap_or(1)).map(|n| if n > most { least } else { n }));
        }
        Ok(Some(values).filter(|_| !is_any))
    }

    fn items(self, text: &str) -> Result<Vec<&str>, String> {
        let items: Vec<_> = text.split(',').filter(|item| !item.is_empty()).collect();
        if items.is_empty() { Err(self.refusal(text)) } else { Ok(items) }
    }

    fn refusal(self, text: &str) -> String {
        format!("{text:.30?} is no {}", format!("{self:?}").to_lowercase())
    }
}

/// The days on which an expression has ticks.
#[derive(Clone, Debug)]
pub(super) struct Days {
    days: Values,
    months: Values,
    /// Each with which of the month's it must be, counted from the end if negative. With none, any day will do.
    weekdays: BTreeSet<(i8, Option<i8>)>,
    /// Whether a day must suit both day fields when both are restricted.
    needs_both: bool,
}

impl Days {
    pub fn read(day: &str, month: &str, weekday: &str) -> Result<Self, String> {
        let days = Field::Day.read(day.strip_suffix('&').unwrap_or(day))?;
        let mut months = Field::Month.read(month)?;
        if let (Some(days), Some(months)) = (&days, &mut months) {
            months.retain(|month| days.first().is_some_and(|day| *day <= LONGEST_MONTHS[*month as usize - 1]));
        }
        let mut weekdays = BTreeSet::new();
        for text in Field::Weekday.items(weekday.strip_suffix('&').unwrap_or(weekday))? {
            weekdays.extend(Self::weekdays(text).ok_or_else(|| Field::Weekday.refusal(text))?);
        }
        Ok(Self { days, months, weekdays, needs_both: day.ends_with('&') || weekday.ends_with('&') })
    }

    fn weekdays(text: &str) -> Option<Vec<(i8, Option<i8>)>> {
        if let Some((day, nth)) = text.split_once('#') {
            let nth = Field::Day.value(nth).filter(|number| number.abs() <= 5 && !nth.contains('0'))?;
            return Some(vec![(Field::Weekday.value(day)? % 7, Some(nth))]);
        }
        let Item { first, last, step } = Field::Weekday.item(text)?;
        if first.is_none() && step.is_none() {
            return Some(Vec::new());
        }
        // Unlike in the other fields, `3/2` does not run on to the end.
        let (start, end) = (first.unwrap_or(0), last.or(first).unwrap_or(6));
        let end = if start > end { end + 7 } else { end };
        Some((start..=end).step_by(step.unwrap_or(1)).map(|day| (day % 7, None)).collect())
    }

    pub fn contains(&self, date: Date) -> bool {
        let (day, from_end) = (date.day(), date.day() - date.days_in_month() - 1);
        let is_day = self.days.as_ref().map(|days| days.contains(&day) || days.contains(&from_end));
        let is_weekday = (!self.weekdays.is_empty()).then(|| {
            let nths = [None, Some((day + 6) / 7), Some((from_end - 6) / 7)];
            nths.into_iter().any(|nth| self.weekdays.contains(&(date.weekday().to_sunday_zero_offset(), nth)))
        });
        let suits = match (is_day, is_weekday) {
            (Some(is_day), Some(is_weekday)) if !self.needs_both => is_day || is_weekday,
            _ => is_day != Some(false) && is_weekday != Some(false),
        };
        suits && self.months.as_ref().is_none_or(|months| months.contains(&date.month()))
    }
}
