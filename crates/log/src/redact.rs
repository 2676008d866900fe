//! Takes jobs' arguments out of text that the app wrote, such as a whole payload or Active Job's own lines.

use std::borrow::Cow;

use serde_json::Value;

const ACTIVE_JOB: &str = " with arguments: ";

/// Whether a key's value is, or holds, a job's arguments. sidekiq-unique-jobs copies them into `lock_args`.
pub(crate) fn holds_arguments(key: &str) -> bool {
    ["args", "arguments"]
        .iter()
        .any(|word| key.strip_suffix(word).is_some_and(|rest| !rest.ends_with(char::is_alphanumeric)))
}

/// Replaces each list or string that follows such a key, as JSON or as Ruby shows it, however often it is escaped.
pub fn redact(text: &str) -> Cow<'_, str> {
    let (mut shown, mut copied) = (String::new(), 0);
    for (at, _) in text.match_indices("arg") {
        let Some((start, end, stand_in)) = (at >= copied).then(|| secret(text, at)).flatten() else { continue };
        shown.extend([&text[copied..start], &stand_in]);
        copied = end;
    }
    if copied == 0 { text.into() } else { (shown + &text[copied..]).into() }
}

/// The same for a value that keeps its structure.
pub(crate) fn redact_value(value: &Value) -> Value {
    let member = |(key, value): (&String, &Value)| {
        (key.clone(), if holds_arguments(key) { vec!["[FILTERED]"].into() } else { redact_value(value) })
    };
    match value {
        Value::String(text) => redact(text).into(),
        Value::Array(items) => items.iter().map(redact_value).collect(),
        Value::Object(members) => members.iter().map(member).collect(),
        _ => value.clone(),
    }
}

/// Where the arguments after the word at `at` begin and end, and what to put there.
fn secret(text: &str, at: usize) -> Option<(usize, usize, String)> {
    let after = ["args", "arguments"].iter().find_map(|word| text[at..].strip_prefix(word))?;
    if text[..at].ends_with(char::is_alphanumeric) {
        return None;
    }
    if text[..at].ends_with(" with ") && text[at - 6..].starts_with(ACTIVE_JOB) {
        let start = at - 6 + ACTIVE_JOB.len();
        return Some((
            start,
            text[start..].find('\n').map_or(text.len(), |length| start + length),
            "[FILTERED]".into(),
        ));
    }
    // The key's closing quote shows how often the text is escaped.
    let unescaped = after.trim_start_matches('\\');
    let escapes = after.len() - unescaped.len();
    let rest = unescaped.strip_prefix('"').unwrap_or(unescaped).trim_start_matches(' ');
    let value = ["=>", ":", "="].iter().find_map(|mark| rest.strip_prefix(mark))?.trim_start();
    let quote = format!("{}\"", &after[..escapes]);
    let stand_in = match value {
        _ if value.starts_with("[]") => return None,
        _ if value.starts_with('[') => format!("[{quote}[FILTERED]{quote}]"),
        _ if value.starts_with(&quote) => format!("{quote}[FILTERED]{quote}"),
        _ => return None,
    };
    let start = text.len() - value.len();
    Some((start, start + length_of(value, escapes), stand_in))
}

/// The length of the list or string that `value` starts with. One that never ends takes all the rest.
fn length_of(value: &str, escapes: usize) -> usize {
    let (mut depth, mut is_in_string, mut backslashes) = (0usize, false, 0);
    for (index, byte) in value.bytes().enumerate() {
        match byte {
            b'"' if backslashes % (2 * escapes + 2) == escapes => is_in_string = !is_in_string,
            b'[' if !is_in_string => depth += 1,
            b']' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
        if depth == 0 && !is_in_string && backslashes == 0 {
            return index + 1;
        }
    }
    value.len()
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use serde_json::json;

    use super::*;

    #[test]
    fn arguments_go_and_the_rest_stays() {
        for (text, expected) in [
            (r#"{"args"=>["a]", [1]], "jid"=>"j"}"#, r#"{"args"=>["[FILTERED]"], "jid"=>"j"}"#),
            (r#"{args: [1], lock_args: ["a"]}"#, r#"{args: ["[FILTERED]"], lock_args: ["[FILTERED]"]}"#),
            (r#"#<Job @arguments=["cut sh"#, r#"#<Job @arguments=["[FILTERED]"]"#),
            (r#"{"arguments":"[\n \"a\"]","b":1}"#, r#"{"arguments":"[FILTERED]","b":1}"#),
            ("Performing Job with arguments: \"a\", 1\nnext", "Performing Job with arguments: [FILTERED]\nnext"),
        ] {
            assert_eq!(redact(text), expected);
        }
        for text in ["wrong number of arguments (given 1)", "kwargs: [1]", "args: []", "a large margin: [1]"] {
            assert_eq!(redact(text), text);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(12), ..ProptestConfig::default() })]

        #[test]
        fn a_payload_loses_only_its_arguments_however_often_it_is_quoted(args in vec(r#"[\\"\[\]é a]{0,8}"#, 1..4), depth in 0..4usize) {
            let quoted = |args: Value| (0..depth).fold(json!({ "args": args, "jid": "j" }), |inner, _| json!({ "payload": inner.to_string() })).to_string();
            prop_assert_eq!(redact(&quoted(json!(args))).into_owned(), quoted(json!(["[FILTERED]"])));
        }

        #[test]
        fn any_text_is_taken(text in r#"(args|arguments| with |[\\"\[\]:=>é \n]){0,16}"#) {
            prop_assert!(redact(&text).len() <= 40 * text.len());
        }
    }
}
