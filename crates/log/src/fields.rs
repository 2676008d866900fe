//! Fields whose names come from a payload or from the app.
//!
//! A search index fixes a field's type when it first sees it, and then refuses lines that disagree. So a name that we
//! know always gets our type, and any other keeps the type that it first had.

use std::borrow::Cow;
use std::collections::HashMap;

use posse_job::{Job, Timestamp, json_text};
use serde_json::{Map, Value};

use crate::line::{Line, cut};
use crate::redact::{holds_arguments, redact, redact_value};

const MAX_FIELDS: usize = 200;
const MAX_NAME_BYTES: usize = 200;
const MAX_VALUE_BYTES: usize = 2048;
const MAX_REMEMBERED: usize = 10_000;

/// What a payload's key becomes.
enum Kind {
    Time,
    Integer,
    /// A number in GitLab, and perhaps text elsewhere.
    Id,
    Flag,
    Texts,
    /// It is written by other code, or is not for the log.
    Omitted,
    /// One of our own fields has this name.
    Taken,
    Unknown,
}

fn kind(name: &str) -> Kind {
    match name {
        "class" | "jid" | "queue" | "args" | "retry" | "wrapped" | "failed_at" | "jobstr" | "posse_crash"
        | "posse_unique" | "posse_started" | "posse_due_at" | "error_message" | "error_class" | "error_backtrace" => {
            Kind::Omitted
        }
        "created_at" | "enqueued_at" | "scheduled_at" | "retried_at" | "concurrency_limit_buffered_at" => Kind::Time,
        "retry_count"
        | "interrupted_count"
        | "deferred_count"
        | "version"
        | "original_job_size_bytes"
        | "status_expiration" => Kind::Integer,
        "compressed" | "continued" | "dead" | "deferred" | "dropped" => Kind::Flag,
        "tags" => Kind::Texts,
        "severity"
        | "time"
        | "message"
        | "pid"
        | "job_status"
        | "job_size_bytes"
        | "duration_s"
        | "cpu_s"
        | "completed_at"
        | "scheduling_latency_s"
        | "queue_duration_s"
        | "enqueue_latency_s"
        | "worker_id"
        | "sidekiq_tid"
        | "urgency"
        | "target_duration_s"
        | "target_scheduling_latency_s"
        | "backtrace"
        | "count"
        | "stream"
        | "identity"
        | "running_jobs"
        | "rss_bytes"
        | "interrupted_by"
        | "meta"
        | "extra"
        | "exception"
        | "deduplication" => Kind::Taken,
        // Rails's CurrentAttributes, which may hold anything that a request knew.
        _ if name.starts_with("cattr") => Kind::Omitted,
        _ if holds_arguments(name) => Kind::Omitted,
        _ if name.starts_with("meta.") && name.ends_with("_id") => Kind::Id,
        _ => Kind::Unknown,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Number,
    Flag,
    Text,
    List,
    Map,
}

#[derive(Default)]
pub(crate) struct Fields {
    /// The type that each unknown name first had.
    types: HashMap<String, Type>,
    /// Whether a payload's unknown keys keep their types, as they do on the lines that GitLab writes beside ours.
    pub keeps_types: bool,
}

impl Fields {
    /// Copies a payload's keys, other than those that every job line has. Unknown ones become strings.
    pub fn write_payload(&mut self, line: &mut Line<'_>, job: &Job) {
        let members = || job.members().take(MAX_FIELDS);
        for (index, (name, raw)) in members().enumerate() {
            let kind = kind(name);
            if matches!(kind, Kind::Omitted)
                || name.starts_with("exception.")
                || members().skip(index + 1).any(|(later, _)| later == name)
            {
                continue;
            }
            let text = || json_text(raw).unwrap_or(Cow::Borrowed(raw));
            match kind {
                Kind::Time => _ = raw.parse().ok().and_then(Timestamp::from_number).map(|time| line.time(name, time)),
                Kind::Integer => _ = raw.parse::<i64>().map(|number| line.number(name, number)),
                Kind::Flag => _ = line.flag(name, !matches!(raw, "false" | "null")),
                Kind::Texts => {
                    let tags: Vec<String> = serde_json::from_str(raw).unwrap_or_else(|_| vec![text().into_owned()]);
                    line.texts(name, tags.iter().take(MAX_FIELDS).map(|tag| cut(tag, MAX_NAME_BYTES)));
                }
                _ if raw == "null" => {}
                Kind::Id if raw.parse::<i64>().is_ok() => self.write(line, &tidy(name, 1), Type::Number, raw),
                Kind::Taken => self.write(line, &format!("payload_{name}"), Type::Text, &text()),
                _ => {
                    let name = tidy(name, name.starts_with("meta.").into());
                    match self.keeps_types.then(|| typed(raw)).flatten() {
                        Some((of_type, json)) => self.write(line, &name, of_type, &json),
                        None => self.write(line, &name, Type::Text, &text()),
                    }
                }
            }
        }
    }

    /// Writes the fields that the app gave, with their own types. Lists and maps outside `extra.*` become JSON text.
    pub fn write_app(&mut self, line: &mut Line<'_>, fields: &Map<String, Value>) {
        for (name, value) in fields.iter().take(MAX_FIELDS) {
            let is_secret = holds_arguments(name);
            let name = match (kind(name), value) {
                (Kind::Unknown, _) if name.starts_with("extra.") => tidy(name, usize::MAX),
                (Kind::Unknown | Kind::Id, _) => tidy(name, name.starts_with("meta.").into()),
                (Kind::Flag, Value::Bool(_)) | (Kind::Integer, Value::Number(_)) => name.into(),
                _ => format!("app_{name}").into(),
            };
            match value {
                Value::Null => {}
                _ if is_secret => self.write(line, &name, Type::Text, "[FILTERED]"),
                Value::Bool(_) => self.write(line, &name, Type::Flag, &value.to_string()),
                Value::Number(_) => self.write(line, &name, Type::Number, &value.to_string()),
                Value::String(text) => self.write(line, &name, Type::Text, text),
                Value::Array(_) | Value::Object(_) => {
                    let json = redact_value(value).to_string();
                    let of_type = match value {
                        _ if !name.starts_with("extra.") || json.len() > MAX_VALUE_BYTES * 8 => Type::Text,
                        Value::Array(_) => Type::List,
                        _ => Type::Map,
                    };
                    self.write(line, &name, of_type, &json);
                }
            }
        }
    }

    /// A value of another type than the name first had is written as a string, under `<name>_text`.
    fn write(&mut self, line: &mut Line<'_>, name: &str, of_type: Type, value: &str) {
        let is_full = self.types.len() >= MAX_REMEMBERED;
        let first = match self.types.get(name) {
            Some(first) => *first,
            None if is_full || name == "correlation_id" => Type::Text,
            None => *self.types.entry(name.to_owned()).or_insert(of_type),
        };
        if first != of_type && first != Type::Text {
            return self.write(line, &format!("{name}_text"), Type::Text, value);
        }
        if line.has(name) {
            return;
        }
        if first == Type::Text {
            line.text(name, &redact(cut(value, MAX_VALUE_BYTES)))
        } else {
            line.key(name).raw(value.as_bytes())
        };
    }
}

/// A payload's value that is no string, as JSON that is fit for the log.
fn typed(raw: &str) -> Option<(Type, String)> {
    let value = serde_json::from_str(Some(raw).filter(|raw| raw.len() <= MAX_VALUE_BYTES)?).ok()?;
    let of_type = match value {
        Value::Null | Value::String(_) => return None,
        Value::Bool(_) => Type::Flag,
        Value::Number(_) => Type::Number,
        Value::Array(_) => Type::List,
        Value::Object(_) => Type::Map,
    };
    Some((of_type, redact_value(&value).to_string()))
}

/// A name that needs no escaping. An index reads a dot as nesting, so only the first `dots` of them are kept.
fn tidy(name: &str, dots: usize) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    let mut parts = cut(name, MAX_NAME_BYTES).splitn(dots.saturating_add(1), '.');
    if name.len() <= MAX_NAME_BYTES && parts.clone().all(|part| !part.is_empty() && part.chars().all(is_plain)) {
        return name.into();
    }
    let tidy = |part: &str| if part.is_empty() { "_".to_owned() } else { part.replace(|c| !is_plain(c), "_") };
    let name = parts.by_ref().map(tidy).collect::<Vec<_>>().join(".");
    // Tidying `job.status` must not land on `job_status`.
    if matches!(kind(&name), Kind::Unknown | Kind::Id) { name } else { name + "_" }.into()
}
