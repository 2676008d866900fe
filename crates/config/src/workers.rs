//! The options of one class, from `posse['workers']`.

use std::time::Duration;

use posse_catalog::closest;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Seconds, value::Setting};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkerOptions {
    /// Positions, from 0, of the arguments that the log may show.
    pub loggable_arguments: Vec<usize>,
    /// Whether its jobs may pass the size limit.
    pub big_payload: bool,
    /// Replaces `job_timeout`. Zero is no limit.
    pub timeout: Option<Duration>,
    /// The program and arguments that run its jobs.
    pub command: Option<Vec<String>>,
    /// Whether this binary has a worker for it.
    pub rust: bool,
}

/// What a worker in Rust declares.
#[derive(Clone, Debug)]
pub struct RustWorker {
    pub entry: posse_catalog::Entry,
    pub loggable_arguments: Vec<usize>,
}

const KEYS: [&str; 4] = ["loggable_arguments", "big_payload", "timeout", "command"];

impl Setting for WorkerOptions {
    fn read(value: &Value) -> Result<Self, String> {
        let mut options = Self::default();
        for (key, value) in
            value.as_object().ok_or("expected a hash of options")?.iter().filter(|(_, value)| !value.is_null())
        {
            options.set(key, value).map_err(|cause| format!("'{key}': {cause}"))?;
        }
        Ok(options)
    }

    fn show(&self) -> String {
        let [set, unset] = [self, &Self::default()].map(|options| serde_json::to_value(options).unwrap_or_default());
        let names = set.as_object().into_iter().flatten().filter(|(name, value)| unset[name] != **value);
        names.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
    }
}

impl WorkerOptions {
    /// Whether its jobs run without Ruby.
    pub fn is_native(&self) -> bool {
        self.rust || self.command.is_some()
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<(), String> {
        match key {
            "loggable_arguments" => {
                self.loggable_arguments = Vec::<u32>::read(value)?.into_iter().map(|n| n as usize).collect()
            }
            "big_payload" => self.big_payload = bool::read(value)?,
            "timeout" => self.timeout = Some(Seconds::read(value)?.0),
            "command" if value.as_array().is_some_and(|words| !words.is_empty()) => {
                self.command = Some(Vec::read(value)?)
            }
            "command" => {
                return Err(
                    "expected a program and its arguments, as in ['python3', 'resize.py']; no shell is used".into()
                );
            }
            _ => {
                let advice = closest(key, KEYS).map_or_else(
                    || format!("the options are {}", KEYS.join(", ")),
                    |meant| format!("did you mean '{meant}'?"),
                );
                return Err(format!("there is no such option; {advice}"));
            }
        }
        Ok(())
    }
}
