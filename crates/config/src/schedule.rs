//! The file of recurring jobs, in sidekiq-cron's format.

use std::path::Path;

use posse_catalog::{closest, text};
use posse_job::NewJob;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Cron, Error, value::Setting};

const KEYS: [&str; 12] = [
    "name",
    "cron",
    "class",
    "klass",
    "args",
    "queue",
    "retry",
    "status",
    "active_job",
    "date_as_argument",
    "description",
    "namespace",
];

/// One recurring job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recurring {
    pub name: String,
    pub cron: Cron,
    pub class: String,
    pub args: Vec<Value>,
    pub queue: Option<String>,
    /// Null leaves it to the class.
    pub retry: Value,
    pub active_job: bool,
    pub date_as_argument: bool,
}

/// Leaves out the entries that are disabled.
pub(crate) fn read(path: &Path, warnings: &mut Vec<String>) -> Result<Vec<Recurring>, Error> {
    let fault = |cause: String| Error::at(path.display(), cause);
    let yaml = text::read(path).map_err(|error| fault(error.to_string()))?;
    if let Some(line) = yaml.lines().position(|line| line.contains("<%")) {
        return Err(fault(format!("line {} has ERB, which only Ruby can read; write its result", line + 1)));
    }
    let mut file: serde_yaml::Value = text::parse_yaml(&yaml).map_err(fault)?;
    file.apply_merge().map_err(|error| fault(error.to_string()))?;
    let file = serde_json::to_value(file).map_err(|error| fault(error.to_string()))?;
    let entries: Vec<_> = match without_symbols(file, &yaml) {
        Value::Null => Vec::new(),
        Value::Object(entries) => entries.into_iter().map(|(name, entry)| (Some(name), entry)).collect(),
        Value::Array(entries) => entries.into_iter().map(|entry| (None, entry)).collect(),
        _ => return Err(fault("expected a map of names to entries, or a list of entries".into())),
    };

    let mut schedule = Vec::<Recurring>::new();
    for ((name, entry), number) in entries.into_iter().zip(1..) {
        let entry = entry.as_object().into_iter().flatten();
        let entry: Map<_, _> = entry.map(|(key, value)| (key.trim_start_matches(':').into(), value.clone())).collect();
        let name = name.or_else(|| String::read(entry.get("name")?).ok());
        let name = name.ok_or_else(|| fault(format!("entry {number} has no name")))?;
        let fault = |cause: String| fault(format!("{name}: {cause}"));
        if schedule.iter().any(|earlier| earlier.name == name) {
            return Err(fault("two entries have this name".into()));
        }
        match (entry.get("status").and_then(Value::as_str), entry.get("cron")) {
            (Some("disabled"), _) => {}
            // GitLab fills some in as it boots.
            (_, Some(Value::Null)) => {
                warnings.push(format!("{}: {name} has an empty cron, and never runs", path.display()))
            }
            _ => schedule.push(Recurring::read(&name, &entry).map_err(fault)?),
        }
    }
    Ok(schedule)
}

/// To Ruby an unquoted `:low` is a symbol, and it reaches a job as `low`. Entries' own names stay as they are written.
fn without_symbols(file: Value, yaml: &str) -> Value {
    fn plain(text: String, yaml: &str) -> String {
        let is_quoted = || ['"', '\''].iter().any(|quote| yaml.contains(&format!("{quote}{text}{quote}")));
        match text.strip_prefix(':') {
            Some(name) if name.starts_with(|c: char| c.is_alphabetic() || c == '_') && !is_quoted() => name.to_owned(),
            _ => text,
        }
    }
    fn walk(value: Value, yaml: &str, is_top: bool) -> Value {
        let key = |key| if is_top { key } else { plain(key, yaml) };
        match value {
            Value::String(text) => plain(text, yaml).into(),
            Value::Array(items) => items.into_iter().map(|item| walk(item, yaml, false)).collect(),
            Value::Object(map) => map.into_iter().map(|(name, item)| (key(name), walk(item, yaml, false))).collect(),
            other => other,
        }
    }
    walk(file, yaml, true)
}

impl Recurring {
    fn read(name: &str, entry: &Map<String, Value>) -> Result<Self, String> {
        fn get<T: Setting>(entry: &Map<String, Value>, key: &str) -> Result<Option<T>, String> {
            let value = entry.get(key).filter(|value| !value.is_null());
            value.map(T::read).transpose().map_err(|cause| format!("{key}: {cause}"))
        }

        let is_set = |value: &Value| !value.is_null() && *value != false && *value != "";
        if let Some((key, _)) = entry.iter().find(|(key, value)| !KEYS.contains(&key.as_str()) && is_set(value)) {
            let advice = closest(key, KEYS).map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
            return Err(format!("Posse does not know the key {key}{advice}"));
        }
        if get::<String>(entry, "status")?.is_some_and(|status| status != "enabled") {
            return Err("status: expected enabled or disabled".into());
        }
        let cron: String = get(entry, "cron")?.ok_or("it has no cron")?;
        let args = match entry.get("args") {
            Some(Value::String(text)) => serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into()),
            other => other.cloned().unwrap_or_default(),
        };
        let recurring = Self {
            name: name.to_owned(),
            cron: cron.parse().map_err(|cause| format!("cannot read the cron {cron:.100?}: {cause}"))?,
            class: get(entry, "class")?.or(get(entry, "klass")?).ok_or("it has no class")?,
            args: match args {
                Value::Null => Vec::new(),
                Value::Array(args) => args,
                one => vec![one],
            },
            queue: get(entry, "queue")?,
            retry: entry.get("retry").cloned().unwrap_or_default(),
            active_job: get(entry, "active_job")?.unwrap_or_default(),
            date_as_argument: get(entry, "date_as_argument")?.unwrap_or_default(),
        };
        let job = NewJob::new(&recurring.class, &recurring.args)
            .map(|job| recurring.queue.iter().fold(job, |j, q| j.queue(q)));
        job.and_then(|job| NewJob::try_from(job.into_job())).map(|_| recurring).map_err(|error| error.to_string())
    }
}
