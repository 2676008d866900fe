//! A job that is yet to be enqueued.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use crate::payload::{nests_deeper_than, random_hex};
use crate::{Job, MAX_NESTING, Timestamp};

/// A job to enqueue: a class, its arguments, and whatever else should differ from the defaults.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewJob(Job);

/// Why a job cannot be made.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidJob(String);

impl NewJob {
    /// `args` must serialize as a JSON array, as a tuple or a `Vec` does. `()` means no arguments.
    pub fn new(class: &str, args: impl Serialize) -> Result<Self, InvalidJob> {
        let args =
            serde_json::to_string(&args).map_err(|error| InvalidJob(format!("the arguments are not JSON: {error}")))?;
        Job::empty().edit().set("class", class).set_raw("args", args).finish().try_into()
    }

    /// Sends it to this queue, whatever the routing rules say.
    pub fn queue(self, queue: &str) -> Self {
        self.option("queue", queue)
    }

    /// Holds it back until this time.
    pub fn at(self, time: SystemTime) -> Self {
        Self(self.0.edit().set_time("at", time.into()).finish())
    }

    /// Holds it back for this long.
    pub fn after(self, delay: Duration) -> Self {
        Self(self.0.edit().set_time("at", Timestamp::now() + delay).finish())
    }

    /// Adds `meta.<name>` to its context, which its log lines and the jobs that it enqueues will carry.
    pub fn meta(self, name: &str, value: impl Into<serde_json::Value>) -> Self {
        self.option(&format!("meta.{}", name.strip_prefix("meta.").unwrap_or(name)), value)
    }

    /// Ties it to the request or job that caused it. Without this it gets a new id.
    pub fn correlation_id(self, id: &str) -> Self {
        self.option("correlation_id", id)
    }

    /// Sets any of Sidekiq's options, such as `retry` or `tags`.
    pub fn option(self, name: &str, value: impl Into<serde_json::Value>) -> Self {
        Self(self.0.edit().set(name, value).finish())
    }

    #[doc(hidden)]
    pub fn class(&self) -> String {
        self.0.class().into_owned()
    }

    /// Fills its context in from the running job that is enqueuing it.
    #[doc(hidden)]
    pub fn child_of(self, parent: &Job) -> Self {
        let caller = serde_json::Value::from(parent.class()).to_string();
        let root = parent.raw("meta.root_caller_id").or(parent.raw("meta.caller_id")).unwrap_or(&caller);
        let inherited = parent.members().filter(|(key, _)| *key == "correlation_id" || key.starts_with("meta."));
        let context = inherited.chain([("meta.caller_id", caller.as_str()), ("meta.root_caller_id", root)]);
        let missing = context.filter(|(key, _)| self.0.raw(key).is_none());
        Self(missing.fold(self.0.edit(), |edit, (key, value)| edit.set_raw(key, value)).finish())
    }

    /// The payload so far, with a correlation id and a root caller.
    #[doc(hidden)]
    pub fn into_job(self) -> Job {
        let mut edit = self.0.edit();
        if !self.0.is_truthy("correlation_id") {
            edit = edit.set("correlation_id", random_hex::<16>());
        }
        if let (None, Some(caller)) = (self.0.raw("meta.root_caller_id"), self.0.raw("meta.caller_id")) {
            edit = edit.set_raw("meta.root_caller_id", caller);
        }
        edit.finish()
    }
}

#[doc(hidden)]
impl TryFrom<Job> for NewJob {
    type Error = InvalidJob;

    fn try_from(job: Job) -> Result<Self, InvalidJob> {
        let is_name = |key| {
            job.text(key)
                .is_some_and(|name| !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control()))
        };
        let fault = if !is_name("class") {
            "the class must be a name, such as ImportWorker".to_owned()
        } else if job.raw("queue").is_some() && !is_name("queue") {
            "the queue must be a name, without spaces".to_owned()
        } else if !job.args().starts_with('[') {
            "the arguments must be a JSON array, such as [1, \"two\"]".to_owned()
        } else if nests_deeper_than(job.args().as_bytes(), MAX_NESTING - 1) {
            format!("the arguments are nested deeper than the limit of {}", MAX_NESTING - 1)
        } else {
            return Ok(Self(job.edit().set_raw("args", job.args()).finish()));
        };
        Err(InvalidJob(fault))
    }
}
