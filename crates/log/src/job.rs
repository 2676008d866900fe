//! The lines about a job.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::{Level, Settings};
use posse_job::retry::Failure;
use posse_job::{Job, Timestamp};
use serde_json::{Map, Value};

use crate::arguments::filter_arguments;
use crate::fields::Fields;
use crate::level::is_enabled;
use crate::line::{Line, cut};
use crate::output::Output;
use crate::redact::redact;

pub(crate) const MAX_NAME_BYTES: usize = 512;
const MAX_FRAMES: usize = 100;
const MAX_DESCRIBED: usize = 10_000;

/// What all the lines of one run share, written once.
pub struct JobLines {
    /// The fields, and last a `message` that is left open after `<class> JID-<jid>: `.
    shared: Vec<u8>,
    urgency: Option<&'static str>,
}

/// How a run ended.
pub struct End<'a> {
    pub took: Duration,
    pub cpu: Option<Duration>,
    pub failure: Option<&'a Failure>,
    pub fields: Option<&'a Map<String, Value>>,
}

pub struct JobLog {
    pub(crate) output: Output,
    settings: Arc<Settings>,
    pub(crate) pid: u32,
    worker_id: String,
    /// The loggable positions of each class that a runner has described.
    described: HashMap<String, Vec<usize>>,
    pub(crate) fields: Fields,
}

impl JobLog {
    /// For the pool with this number.
    pub fn new(output: Output, settings: Arc<Settings>, number: usize) -> Self {
        let native = settings.workers.iter().filter(|(_, options)| options.is_native());
        let described = native.map(|(class, _)| (class.clone(), Vec::new())).collect();
        let worker_id = format!("sidekiq_{number}");
        Self { output, settings, pid: std::process::id(), worker_id, described, fields: Fields::default() }
    }

    /// GitLab's logger writes most job lines, and the rest must give a field the type that it does.
    pub fn follow_gitlab(&mut self) {
        self.fields.keeps_types = true;
    }

    pub fn describe(&mut self, class: String, loggable_arguments: Vec<usize>) {
        if self.described.len() < MAX_DESCRIBED {
            self.described.insert(class, loggable_arguments);
        }
    }

    /// Whether it is known which of the job's arguments may be shown.
    pub fn is_described(&self, job: &Job) -> bool {
        self.described.contains_key(&*job.class()) || self.described.len() >= MAX_DESCRIBED
    }

    pub fn start(&self, lines: &JobLines) {
        if self.settings.log_jobs {
            self.write(Level::Info, lines, "start", None, |_| {});
        }
    }

    pub fn end(&mut self, lines: &JobLines, end: &End<'_>) {
        if !self.settings.log_jobs {
            return;
        }
        let is_set = |name| end.fields.and_then(|fields| fields.get(name)).is_some_and(|value| *value == true);
        let (level, status) = match end.failure {
            Some(_) => (Level::Warn, "fail"),
            None => (Level::Info, ["dropped", "deferred"].into_iter().find(|name| is_set(*name)).unwrap_or("done")),
        };
        let mut app_fields = std::mem::take(&mut self.fields);
        self.write(level, lines, status, Some(end.took), |line| {
            _ = end.cpu.map(|cpu| line.key("cpu_s").seconds(cpu));
            line.time("completed_at", Timestamp::now()).text("worker_id", &self.worker_id);
            line.raw(lines.urgency.unwrap_or_default().as_bytes());
            if let Some(Failure { class, message, backtrace, cause_class, .. }) = end.failure {
                line.text("exception.class", cut(class, MAX_NAME_BYTES)).text("exception.message", &redact(message));
                line.texts("exception.backtrace", backtrace.iter().take(MAX_FRAMES));
                _ = cause_class.as_ref().map(|cause| line.text("exception.cause_class", cause));
            }
            _ = end.fields.map(|fields| app_fields.write_app(line, fields));
        });
        self.fields = app_fields;
    }

    /// The run was cut short, and the job goes back to its queue.
    pub fn interrupted(&self, lines: &JobLines, took: Duration, cause: &str) {
        self.write(Level::Warn, lines, "interrupted", Some(took), |line| _ = line.text("interrupted_by", cause));
    }

    /// `status` is `cancelled` or `expired`.
    pub fn dropped(&self, lines: &JobLines, status: &str, took: Option<Duration>) {
        self.write(Level::Warn, lines, status, took, |_| {});
    }

    pub fn running(&self, lines: &JobLines, took: Duration, backtrace: &[String]) {
        // GitLab's lines copy the payload, whose `backtrace` is a number.
        let name = if self.fields.keeps_types { "thread_backtrace" } else { "backtrace" };
        self.write(Level::Warn, lines, "running", Some(took), |line| {
            _ = line.texts(name, backtrace.iter().take(MAX_FRAMES))
        });
    }

    fn write(
        &self,
        level: Level,
        lines: &JobLines,
        status: &str,
        took: Option<Duration>,
        rest: impl FnOnce(&mut Line<'_>),
    ) {
        if !is_enabled(level) {
            return;
        }
        self.output.line(level, |line| {
            line.raw(&lines.shared).raw(status.as_bytes());
            match took {
                Some(took) => line
                    .raw(b": ")
                    .seconds(took)
                    .raw(b" sec\"")
                    .text("job_status", status)
                    .key("duration_s")
                    .seconds(took),
                None => line.raw(b"\"").text("job_status", status),
            };
            rest(line);
        });
    }

    /// `thread` is Sidekiq's id for the run's thread, or 0.
    pub fn prepare(&mut self, job: &Job, queue: &QueueName, at: Timestamp, thread: u64) -> JobLines {
        let (settings, class) = (&self.settings, job.class());
        let mut shared = Vec::with_capacity(512);
        let line = &mut Line::within(&mut shared);
        identify(line, job, queue);
        if settings.log_arguments {
            let declared = self.described.get(&*class).map_or(&[][..], Vec::as_slice);
            let configured = settings.workers.get(&*class).map_or(&[][..], |options| &options.loggable_arguments);
            line.texts("args", filter_arguments(job, &[declared, configured].concat()));
        }
        let retry = match job.raw("retry") {
            Some("true") => 25,
            None | Some("false" | "null") => 0,
            Some(other) => other.parse().unwrap_or(-1),
        };
        line.number("retry", retry).number("pid", self.pid).number("job_size_bytes", job.args().len());
        if thread > 0 {
            line.text("sidekiq_tid", &posse_job::tid(thread));
        }
        self.fields.write_payload(line, job);
        if let Some(since) = job.waiting_since() {
            let waited = at.since(job.time("concurrency_limit_buffered_at").unwrap_or(since));
            line.key("scheduling_latency_s").seconds(at.since(since)).key("queue_duration_s").seconds(waited);
            _ = job.time("scheduled_at").map(|scheduled| line.key("enqueue_latency_s").seconds(since.since(scheduled)));
        }
        line.raw(b",\"message\":\"")
            .escaped(cut(&class, MAX_NAME_BYTES))
            .raw(b" JID-")
            .escaped(cut(&job.jid(), MAX_NAME_BYTES))
            .raw(b": ");
        let urgency = settings.router.catalog.find(&class).and_then(|entry| targets(entry.urgency.as_deref()?));
        JobLines { shared, urgency }
    }
}

pub(crate) fn identify(line: &mut Line<'_>, job: &Job, queue: &QueueName) {
    line.text("class", cut(&job.class(), MAX_NAME_BYTES))
        .text("jid", cut(&job.jid(), MAX_NAME_BYTES))
        .text("queue", queue);
}

/// The fields that GitLab logs for each urgency.
fn targets(urgency: &str) -> Option<&'static str> {
    Some(match urgency {
        "high" => r#","urgency":"high","target_duration_s":10,"target_scheduling_latency_s":10"#,
        "low" => r#","urgency":"low","target_duration_s":300,"target_scheduling_latency_s":60"#,
        "throttled" => r#","urgency":"throttled","target_duration_s":300"#,
        _ => return None,
    })
}
