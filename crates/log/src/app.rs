//! The lines that the app writes to Sidekiq's logger.

use posse_catalog::QueueName;
use posse_config::Level;
use posse_job::Job;
use posse_job::compression::is_compressed;
use serde_json::{Map, Value};

use crate::job::{JobLog, MAX_NAME_BYTES, identify};
use crate::layer::is_enabled;
use crate::line::{Line, cut};
use crate::redact::redact;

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

    /// A line that the app's formatter has made into JSON. Its fields get the care that any of the app's do.
    pub fn formatted_line(&mut self, level: Level, mut fields: Map<String, Value>) {
        let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let message = ["message", "msg"].iter().find_map(|name| fields.shift_remove(*name)).map(text);
        fields.retain(|name, _| !["severity", "time", "pid"].contains(&name.as_str()));
        self.app_line(level, &message.unwrap_or_default(), fields, None);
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
        let json = Value::Object(fields).to_string();
        let fill = |line: &mut Line<'_>| _ = line.raw(b",").raw(&json.as_bytes()[1..json.len() - 1]);
        if is_about_job && is_enabled(level) {
            self.output.line(level, fill);
        } else {
            self.output.line_if_room(level, fill);
        }
    }
}
