//! GitLab's filter for a job's arguments.

use std::borrow::Cow;
use std::collections::BTreeMap;

use posse_job::{Job, compression, json_text};
use serde_json::value::RawValue;

/// The arguments shown add up to no more than this.
const MAX_BYTES: usize = 10_240;

/// Each argument as text: numbers and those at `loggable` positions as they are, and the rest as `[FILTERED]`.
pub fn filter_arguments<'a>(job: &'a Job, loggable: &[usize]) -> Vec<Cow<'a, str>> {
    if compression::is_compressed(job) {
        return vec!["[COMPRESSED]".into()];
    }
    let Some(arguments) = own_arguments(job) else { return vec!["[FILTERED]".into()] };
    let (mut shown, mut total) = (Vec::new(), 0);
    for (position, argument) in arguments.into_iter().map(RawValue::get).enumerate() {
        let is_number = argument.starts_with(|c: char| c == '-' || c.is_ascii_digit());
        let json = if is_number || loggable.contains(&position) { argument } else { "\"[FILTERED]\"" };
        total += json.len();
        if total > MAX_BYTES {
            shown.push("...".into());
            break;
        }
        shown.push(json_text(json).unwrap_or(if json == "null" { "" } else { json }.into()));
    }
    shown
}

/// A wrapper's one argument holds all of the wrapped class's, so the positions are counted within that.
fn own_arguments(job: &Job) -> Option<Vec<&RawValue>> {
    let arguments: Vec<&RawValue> = serde_json::from_str(job.args()).ok()?;
    let envelope = arguments.first().filter(|first| first.get().contains("\"job_class\""));
    let envelope = envelope.and_then(|first| serde_json::from_str::<BTreeMap<String, &RawValue>>(first.get()).ok());
    match envelope.as_ref().and_then(|envelope| envelope.get("arguments")) {
        Some(inner) => serde_json::from_str(inner.get()).ok(),
        None => Some(arguments),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(args: &str, loggable: &[usize]) -> String {
        filter_arguments(&Job::empty().edit().set_raw("args", args).finish(), loggable).join(" ")
    }

    #[test]
    fn only_numbers_and_loggable_positions_are_shown() {
        assert_eq!(
            shown(r#"[1, -2.50, "secret", "name", true, {"a":1}]"#, &[3, 5]),
            r#"1 -2.50 [FILTERED] name [FILTERED] {"a":1}"#
        );
        assert_eq!(shown(r#"[{"job_class":"Mail","arguments":["name","secret",3]}]"#, &[0]), "name [FILTERED] 3");
        assert_eq!(shown(r#""secret""#, &[0]), "[FILTERED]");
        assert_eq!(shown(&format!(r#"[1,"{}",2]"#, "x".repeat(MAX_BYTES)), &[1]), "1 ...");
    }
}
