//! Takes jobs' arguments out of text that the app wrote, such as a whole payload or Active Job's own lines.

use std::borrow::Cow;

use serde_json::Value;

const ACTIVE_JOB: &str = " with arguments: ";

/// Whether a key's value is, or holds, a job's arguments. sidekiq-unique-jobs copies them into `lock_args`.
pub fn holds_arguments(key: &str) -> bool {
    key.match_indices(['a', 'A']).any(|(at, _)| after_key(key, at) == Some(""))
}

/// Replaces what follows such a key, in JSON, in YAML or as Ruby shows it, however often it is escaped.
pub fn redact(text: &str) -> Cow<'_, str> {
    match without_arguments(text) {
        text if text.contains("://") && text.contains('@') => without_logins(&text).into(),
        text => text,
    }
}

/// Sidekiq logs its Redis options and misses the password in some forms of URL, and an app's errors may quote any URL.
fn without_logins(text: &str) -> String {
    let mut parts = text.split("://");
    let mut shown = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let authority = part.split(['/', '"', ' ', '\n']).next().unwrap_or_default();
        // A Redis URL may have a password where others have only a user's name.
        let is_redis = shown.ends_with("redis") || shown.ends_with("rediss");
        let login = authority.rfind('@').filter(|at| is_redis || authority[..*at].contains(':'));
        shown.extend(["://", if login.is_some() { "[FILTERED]" } else { "" }, &part[login.unwrap_or(0)..]]);
    }
    shown
}

fn without_arguments(text: &str) -> Cow<'_, str> {
    let (mut shown, mut copied) = (String::new(), 0);
    for at in words(text) {
        let Some((start, end, stand_in)) = (at >= copied).then(|| secret(text, at)).flatten() else { continue };
        shown.extend([&text[copied..start], &stand_in]);
        copied = end;
    }
    if copied == 0 { text.into() } else { (shown + &text[copied..]).into() }
}

/// Redacts text that arrives a line at a time, where a value may go on over the lines after its key.
#[derive(Default)]
pub struct LineRedactor {
    /// The indentation of the line whose arguments are not over yet.
    open_at: Option<usize>,
}

impl LineRedactor {
    /// `None` if the line is all arguments.
    pub fn redact<'a>(&mut self, line: &'a str) -> Option<Cow<'a, str>> {
        if self.open_at.is_some_and(|indent| continues(line, indent)) {
            return None;
        }
        let is_open = |at| value_at(line, at).is_some_and(|(value, escapes)| length_of(value, escapes).is_none());
        self.open_at = words(line).last().is_some_and(is_open).then(|| key_indent(line));
        Some(redact(line))
    }
}

/// The same for a value that keeps its structure.
pub fn redact_value(value: &Value) -> Value {
    let member = |(key, value): (&String, &Value)| {
        let filtered = || vec!["[FILTERED]"; value.as_array().map_or(1, Vec::len)].into();
        (key.clone(), if holds_arguments(key) { filtered() } else { redact_value(value) })
    };
    match value {
        Value::String(text) => redact(text).into(),
        Value::Array(items) => items.iter().map(redact_value).collect(),
        Value::Object(members) => members.iter().map(member).collect(),
        _ => value.clone(),
    }
}

/// Where `args` or `Args` may begin.
fn words(text: &str) -> impl Iterator<Item = usize> {
    let is_word = |at: &usize| matches!(text.as_bytes()[*at], b'a' | b'A');
    text.match_indices("rg").filter_map(|(at, _)| at.checked_sub(1)).filter(is_word)
}

/// The text after a key's last word, if that is `args` or `arguments` and begins at `at`.
fn after_key(text: &str, at: usize) -> Option<&str> {
    let begins_word = text[at..].starts_with('A') || !text[..at].ends_with(char::is_alphanumeric);
    ["rgs", "rguments"].iter().find_map(|word| text[at + 1..].strip_prefix(word)).filter(|_| begins_word)
}

/// The text from the start of that key's value, and how often it is escaped, which the key's closing quote shows.
fn value_at(text: &str, at: usize) -> Option<(&str, usize)> {
    let after = after_key(text, at)?;
    let unescaped = after.trim_start_matches('\\');
    let rest = unescaped.strip_prefix('"').unwrap_or(unescaped).trim_start_matches(' ');
    // A hash that was made into a list of pairs has a comma there.
    let is_pair = unescaped.starts_with("\", [");
    let value = ["=>", ":", "="].iter().chain(is_pair.then_some(&",")).find_map(|mark| rest.strip_prefix(mark))?;
    Some((value.trim_start_matches(' '), after.len() - unescaped.len()))
}

/// Where the arguments after the word at `at` begin and end, and what to put there.
fn secret(text: &str, at: usize) -> Option<(usize, usize, String)> {
    if text[..at].ends_with(" with ") && text[at - 6..].starts_with(ACTIVE_JOB) {
        let start = at - 6 + ACTIVE_JOB.len();
        let end = text[start..].find('\n').map_or(text.len(), |length| start + length);
        return Some((start, end, "[FILTERED]".into()));
    }
    let (spaced, escapes) = value_at(text, at)?;
    let value = spaced.trim_start();
    let quote = format!("{}\"", "\\".repeat(escapes));
    let stand_in = match value {
        _ if value.starts_with("[]") || value.starts_with("{}") => return None,
        _ if value.starts_with(['[', '{']) => format!("[{quote}[FILTERED]{quote}]"),
        _ if value.starts_with(&quote) => format!("{quote}[FILTERED]{quote}"),
        _ => return yaml_block(text, at, spaced.strip_prefix('\n')?),
    };
    let start = text.len() - value.len();
    Some((start, start + length_of(value, escapes).unwrap_or(value.len()), stand_in))
}

/// The first of the lines `below` that belong to the key at `at`.
fn yaml_block(text: &str, at: usize, below: &str) -> Option<(usize, usize, String)> {
    let indent = key_indent(text[..at].rsplit('\n').next()?);
    let length: usize = below.split('\n').take_while(|line| continues(line, indent)).map(|line| line.len() + 1).sum();
    let start = text.len() - below.len() - 1;
    (length > 0).then(|| (start, start + length, " [FILTERED]".into()))
}

/// The column of a line's first key, behind any brackets and YAML's dashes.
fn key_indent(line: &str) -> usize {
    line.len() - line.trim_start_matches([' ', '-', '{', '[']).len()
}

/// Whether a line is part of the value of a key in that column.
fn continues(line: &str, indent: usize) -> bool {
    let item = line.trim_start_matches(' ');
    let depth = line.len() - item.len();
    depth > indent || item.is_empty() || (depth == indent && (item.starts_with("- ") || item == "-"))
}

/// The length of the list, hash or string that `value` starts with, if it ends.
fn length_of(value: &str, escapes: usize) -> Option<usize> {
    let (mut depth, mut is_in_string, mut backslashes) = (0usize, false, 0);
    for (index, byte) in value.bytes().enumerate() {
        match byte {
            b'"' if backslashes % (2 * escapes + 2) == escapes => is_in_string = !is_in_string,
            b'[' | b'{' if !is_in_string => depth += 1,
            b']' | b'}' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
        if depth == 0 && !is_in_string && backslashes == 0 {
            return Some(index + 1);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    #[test]
    fn arguments_go_and_the_rest_stays() {
        for (text, expected) in [
            (r#"{"args"=>["a]", [1]], "jid"=>"j"}"#, r#"{"args"=>["[FILTERED]"], "jid"=>"j"}"#),
            (r#"{args: [1], lock_args: ["a"]}"#, r#"{args: ["[FILTERED]"], lock_args: ["[FILTERED]"]}"#),
            (r#"#<Job @arguments=["cut sh"#, r#"#<Job @arguments=["[FILTERED]"]"#),
            (r#"{"arguments":"[\n \"a\"]","b":1}"#, r#"{"arguments":"[FILTERED]","b":1}"#),
            (r#"args={"a"=>"}"} jobArgs: [1] end"#, r#"args=["[FILTERED]"] jobArgs: ["[FILTERED]"] end"#),
            (r#"[["args", ["a"]], ["jid", "j"]]"#, r#"[["args", ["[FILTERED]"]], ["jid", "j"]]"#),
            ("---\nargs:\n- a: 1\n  b: |\n    x\n\n    y\n- c\njid: j\n", "---\nargs: [FILTERED]\njid: j\n"),
            ("- args:\n  - a\n- jid: j", "- args: [FILTERED]\n- jid: j"),
            ("[\"redis://word@h:1/0\", a://b@c]", "[\"redis://[FILTERED]@h:1/0\", a://b@c]"),
            ("postgres://app:word@db/app ssh://git@host", "postgres://[FILTERED]@db/app ssh://git@host"),
            ("Performing Job with arguments: \"a\", 1\nnext", "Performing Job with arguments: [FILTERED]\nnext"),
        ] {
            assert_eq!(redact(text), expected);
        }
        for text in ["wrong number of arguments (given 1)", "kwargs: [1]", "args: []", "a large margin: [1]"] {
            assert_eq!(redact(text), text);
        }
    }

    #[test]
    fn a_value_that_is_printed_over_several_lines_goes_too() {
        for text in [
            "{\n  \"args\": [\n    {\n      \"a\": \"secret\"\n    }\n  ],\n  \"jid\": \"kept\"\n}",
            "{\"args\"=>\n  [\"secret\",\n   \"secret\"],\n \"jid\"=>\"kept\"}",
            "args:\n- secret\n- a:\n    b: secret\njid: kept",
            "args: [\"secret\"]\n  kept",
        ] {
            let mut redactor = LineRedactor::default();
            let shown = String::from_iter(text.lines().filter_map(|line| redactor.redact(line)));
            assert!(!shown.contains("secret") && shown.contains("kept"), "{shown}");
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
        fn any_text_is_taken(text in r#"(args|Args|arguments| with |[\\"\[\]{}:=>é, \n-]){0,16}"#) {
            prop_assert!(redact(&text).len() <= 40 * text.len());
            prop_assert_eq!(LineRedactor::default().redact(&text), Some(redact(&text)));
        }
    }
}
