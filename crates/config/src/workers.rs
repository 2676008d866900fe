//! The options of one class, from `posse['workers']`.

use std::time::Duration;

use posse_job::unique::{Deduplication, Until};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Seconds;
use crate::flow::{Flow, no_such_option};
use crate::value::Setting;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkerOptions {
    /// Positions, from 0, of the arguments that the log may show.
    pub loggable_arguments: Vec<usize>,
    /// Whether its jobs may pass the size limit.
    pub big_payload: bool,
    /// Replaces `job_timeout`. Zero is no limit.
    pub timeout: Option<Duration>,
    /// How long its jobs may wait to start.
    pub expires_in: Option<Duration>,
    /// The program and arguments that run its jobs.
    pub command: Option<Vec<String>>,
    /// Whether this binary has a worker for it.
    pub rust: bool,
    pub flow: Flow,
    pub deduplicate: Option<Deduplication>,
}

/// What a worker in Rust declares.
#[derive(Clone, Debug)]
pub struct RustWorker {
    pub entry: posse_catalog::Entry,
    pub loggable_arguments: Vec<usize>,
}

const KEYS: [&str; 9] = [
    "expires_in",
    "loggable_arguments",
    "big_payload",
    "timeout",
    "command",
    "deduplicate",
    "ttl",
    "including_scheduled",
    "reschedule_once",
];

impl Setting for WorkerOptions {
    fn read(value: &Value) -> Result<Self, String> {
        let mut options = Self::default();
        let mut given = Vec::from_iter(value.as_object().ok_or("expected a hash of options")?);
        // It has options of its own.
        given.sort_by_key(|(key, _)| *key != "deduplicate");
        for (key, value) in given.into_iter().filter(|(_, value)| !value.is_null()) {
            options.set(key, value).map_err(|cause| format!("'{key}': {cause}"))?;
        }
        options.flow.check().map(|()| options)
    }

    fn show(&self) -> String {
        let [set, unset] = [self, &Self::default()].map(|options| serde_json::to_value(options).unwrap_or_default());
        let names = set.as_object().into_iter().flatten().filter(|(name, value)| unset[name] != **value);
        let names = names.map(|(name, _)| name.clone()).filter(|name| name != "flow");
        names.chain(self.flow.shown()).collect::<Vec<_>>().join(", ")
    }
}

impl WorkerOptions {
    /// Whether its jobs run without Ruby.
    pub fn is_native(&self) -> bool {
        self.rust || self.command.is_some()
    }

    fn deduplication(&mut self) -> Result<&mut Deduplication, &'static str> {
        self.deduplicate.as_mut().ok_or("it is an option of 'deduplicate', which is not set")
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<(), String> {
        match key {
            "loggable_arguments" => {
                self.loggable_arguments = Vec::<u32>::read(value)?.into_iter().map(|n| n as usize).collect()
            }
            "big_payload" => self.big_payload = bool::read(value)?,
            "deduplicate" => {
                let until = match value.as_str() {
                    Some("until_executing") => Until::Executing,
                    Some("until_executed") => Until::Executed,
                    _ => return Err("expected 'until_executing' or 'until_executed'".into()),
                };
                let ttl = Deduplication::DEFAULT_TTL;
                self.deduplicate =
                    Some(Deduplication { until, ttl, including_scheduled: false, reschedule_once: false });
            }
            "ttl" => match Seconds::read(value)?.0.as_secs_f64() {
                0.0 => return Err("it must be above 0".into()),
                ttl => self.deduplication()?.ttl = ttl,
            },
            "including_scheduled" => self.deduplication()?.including_scheduled = bool::read(value)?,
            "reschedule_once" => match (bool::read(value)?, self.deduplication()?) {
                (true, rules) if rules.until == Until::Executing => return Err("it needs 'until_executed'".into()),
                (is_on, rules) => rules.reschedule_once = is_on,
            },
            "expires_in" => self.expires_in = Some(Seconds::read(value)?.0).filter(|lasts| !lasts.is_zero()),
            "timeout" => self.timeout = Some(Seconds::read(value)?.0),
            "command" if value.as_array().is_some_and(|words| !words.is_empty()) => {
                self.command = Some(Vec::read(value)?)
            }
            "command" => {
                return Err(
                    "expected a program and its arguments, as in ['python3', 'resize.py']; no shell is used".into()
                );
            }
            _ if Flow::OPTIONS.contains(&key) => self.flow.set(key, value)?,
            _ => return Err(no_such_option(key, &[&KEYS[..], &Flow::OPTIONS].concat())),
        }
        Ok(())
    }
}
