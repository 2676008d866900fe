//! The lines that the app writes to Sidekiq's logger.

use posse_catalog::QueueName;
use posse_config::Level;
use posse_job::Job;
use posse_job::compression::is_compressed;
use serde_json::{Map, Value};

use crate::job::{JobLog, MAX_NAME_BYTES, identify};
use crate::level::is_enabled;
use crate::line::{Line, cut};
use crate::output::Output;
use crate::redact::{redact, redact_value};

/// A line that has `jid` is about a job of its own choosing, such as one that was not enqueued, and keeps these.
const OWN_SUBJECT: [&str; 4] = ["class", "jid", "queue", "job_status"];

impl JobLog {
    /// With the context of the job that wrote it.
    pub fn app_line(
        &mut self,
        level: Level,
        message: &str,
        mut fields: Map<String, Value>,
        job: Option<(&Job, &QueueName)>,
    ) {
        let has_subject = fields.get("jid").is_some_and(Value::is_string);
        self.output.line_if_room(level, |line| {
            line.text("message", &redact(message)).number("pid", self.pid);
            for name in OWN_SUBJECT.into_iter().filter(|_| has_subject) {
                if let Some(Value::String(text)) = fields.shift_remove(name) {
                    line.text(name, cut(&text, MAX_NAME_BYTES));
                }
            }
            if let Some((job, queue)) = job.filter(|_| !has_subject) {
                identify(line, job, queue);
                self.fields.write_payload(line, job);
            }
            self.fields.write_app(line, &fields);
        });
    }

    /// A line of text that one of the app's loggers would have printed on `stream`.
    pub fn printed_line(&self, level: Level, message: &str, stream: &str, job: Option<(&Job, &QueueName)>) {
        // The logger's own level has let a debugging line through, so it is shown wherever printed text is.
        if is_enabled(level) || is_enabled(Level::Info) {
            self.output.line_if_room(level, |line| {
                line.text("message", &redact(message)).number("pid", self.pid).text("stream", stream);
                if let Some((job, queue)) = job {
                    identify(line, job, queue);
                }
            });
        }
    }

    /// A line that the app's formatter has made into JSON.
    pub fn formatted_line(&self, level: Level, fields: Map<String, Value>, job: Option<(&Job, &QueueName)>) {
        write_formatted(&self.output, level, fields, job);
    }

    /// A line from GitLab's formatter stays as it is, since its fields are the ones that Posse's follow.
    /// `job` is the running job that it is about.
    pub fn gitlab_line(&self, level: Level, mut fields: Map<String, Value>, job: Option<&Job>) {
        // Under Sidekiq its logger sees a job before that is inflated.
        if let Some(job) = job.filter(|job| is_compressed(job) && fields.contains_key("job_size_bytes")) {
            fields.insert("job_size_bytes".into(), job.args().len().into());
            fields.insert("compressed".into(), true.into());
            fields.extend(job.get("original_job_size_bytes").map(|size| ("original_job_size_bytes".into(), size)));
        }
        fields.retain(|name, _| name != "severity" && name != "time");
        fields.entry("message").or_insert("".into());
        fields.entry("pid").or_insert(self.pid.into());
        if let Some(cause) = fields.get("job_deferred_by").cloned() {
            fields.entry("deferred_by").or_insert(cause);
        }
        if let Some(status @ ("deferred" | "dropped")) = fields.get("job_status").and_then(Value::as_str) {
            fields.entry(status.to_owned()).or_insert(true.into());
        }
        let is_about_job = fields.contains_key("job_status");
        let fill = |line: &mut Line<'_>| _ = line.members(&fields);
        if is_about_job && is_enabled(level) {
            self.output.line(level, fill);
        } else {
            self.output.line_if_room(level, fill);
        }
    }
}

/// The app's fields keep their names and shapes, because its log collector reads them. Posse adds only those that every
/// line has, and the job's names.
pub(crate) fn write_formatted(
    output: &Output,
    level: Level,
    mut fields: Map<String, Value>,
    job: Option<(&Job, &QueueName)>,
) {
    fields.retain(|name, _| name != "severity" && name != "time");
    let Value::Object(mut fields) = redact_value(&fields.into()) else { return };
    let message = fields.get("message").or(fields.get("msg")).filter(|message| !message.is_null());
    let message = message.map(|message| message.as_str().map_or_else(|| message.to_string(), str::to_owned));
    fields.insert("message".into(), message.unwrap_or_default().into());
    fields.entry("pid").or_insert(std::process::id().into());
    if let Some((job, queue)) = job.filter(|_| !fields.contains_key("jid")) {
        for (name, text) in [("class", &*job.class()), ("jid", &job.jid()), ("queue", queue)] {
            fields.entry(name).or_insert(cut(text, MAX_NAME_BYTES).into());
        }
    }
    output.line_if_room(level, |line| _ = line.members(&fields));
}
