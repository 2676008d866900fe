//! The file of recurring jobs, in sidekiq-cron's format.

use std::path::Path;

use posse_catalog::yaml::{self, Node, Shape};
use posse_catalog::{did_you_mean, text};
use posse_job::NewJob;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::value::Setting;
use crate::{Cron, Error};

/// The last five do not affect a job. sidekiq-cron keeps the last three for itself.
const KEYS: [&str; 18] = [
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
    "symbolize_args",
    "queue_name_prefix",
    "queue_name_delimiter",
    "description",
    "namespace",
    "source",
    "last_enqueue_time",
    "fetch_missing_args",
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
    /// For an Active Job: whether the keys of its hash arguments are symbols.
    pub symbolize_args: bool,
    /// For an Active Job: what goes before its queue's name, in place of the app's prefix.
    pub queue_prefix: Option<String>,
}

/// Leaves out the entries that are disabled.
pub(crate) fn read(path: &Path, warnings: &mut Vec<String>) -> Result<Vec<Recurring>, Error> {
    let fault = |cause: String| Error::at(path.display(), cause);
    let yaml = text::read(path).map_err(|error| fault(error.to_string()))?;
    if let Some(line) = yaml.lines().position(|line| line.contains("<%")) {
        return Err(fault(format!("line {} has ERB, which only Ruby can read; write its result", line + 1)));
    }
    let mut slips = Vec::new();
    let file = yaml::parse(&yaml, &mut slips).map_err(fault)?;
    text::add_warnings(path, slips, warnings);
    let entries: Vec<_> = match &file.shape {
        _ if file.is_null() => Vec::new(),
        Shape::Map(entries) => entries.iter().map(|(name, entry)| (name.text().map(str::to_owned), entry)).collect(),
        Shape::List(entries) => entries.iter().map(|entry| (None, entry)).collect(),
        Shape::Scalar { .. } => return Err(fault("expected a map of names to entries, or a list of entries".into())),
    };

    let mut schedule = Vec::<Recurring>::new();
    for ((name, entry), number) in entries.into_iter().zip(1..) {
        let entry: Map<_, _> = entry.members().iter().map(member).collect();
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

/// Where only a name can be meant, `no` and `010` are names.
fn member((key, value): &(Node, Node)) -> (String, Value) {
    let key = key.text().unwrap_or_default().trim_start_matches(':');
    let name = value.name().filter(|_| matches!(key, "name" | "class" | "klass" | "queue") && !value.is_null());
    (key.to_owned(), name.map_or_else(|| value.to_json(), Value::from))
}

impl Recurring {
    fn read(name: &str, entry: &Map<String, Value>) -> Result<Self, String> {
        fn get<T: Setting>(entry: &Map<String, Value>, key: &str) -> Result<Option<T>, String> {
            let value = entry.get(key).filter(|value| !value.is_null());
            value.map(T::read).transpose().map_err(|cause| format!("{key}: {cause}"))
        }

        let is_set = |value: &Value| !value.is_null() && *value != false && *value != "";
        if let Some((key, _)) = entry.iter().find(|(key, value)| !KEYS.contains(&key.as_str()) && is_set(value)) {
            let advice = did_you_mean(key, KEYS);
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
        let flag = |key| match entry.get(key).map(|value| value.to_string().trim_matches('"').to_lowercase()).as_deref()
        {
            Some("t" | "yes" | "y" | "1") => Ok(true),
            _ => get(entry, key).map(Option::unwrap_or_default),
        };
        let text = |key| get::<String>(entry, key).map(|text| text.filter(|text| !text.is_empty()));
        let delimiter = text("queue_name_delimiter")?;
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
            active_job: flag("active_job")?,
            date_as_argument: flag("date_as_argument")?,
            symbolize_args: flag("symbolize_args")?,
            queue_prefix: text("queue_name_prefix")?.map(|prefix| prefix + delimiter.as_deref().unwrap_or("_")),
        };
        let job = NewJob::new(&recurring.class, &recurring.args)
            .map(|job| recurring.queue.iter().fold(job, |j, q| j.queue(q)));
        job.and_then(|job| NewJob::try_from(job.into_job())).map(|_| recurring).map_err(|error| error.to_string())
    }
}
