//! Logging and counting runs, in one place so that the metrics and the log agree.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::sync::Arc;

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_engine::{Dropping, Run};
use posse_job::{Job, Timestamp};
use posse_log::{End, JobLines, JobLog, Output};
use posse_protocol::JobId;
use posse_protocol::runner::Event;
use posse_store::Work;

use crate::stats::{Counts, Series, Totals};

pub(crate) struct Runs {
    log: JobLog,
    current: BTreeMap<JobId, Current>,
    /// What the supervisor has yet to hear. There are counts only if metrics are served.
    pub totals: Totals,
    pub work: Work,
    counts: Option<HashMap<Series, Counts>>,
    /// Whether GitLab's job logger writes the lines of Ruby's runs. The pool then adds only those that it leaves out.
    app_logs_jobs: bool,
}

struct Current {
    job: Job,
    queue: QueueName,
    at: Timestamp,
    thread: u64,
    /// They wait until a runner has loaded the class and said which arguments may be shown.
    lines: Option<JobLines>,
    is_left_to_app: bool,
    has_start_line: bool,
    has_last_line: bool,
}

impl Runs {
    pub fn new(output: Output, settings: Arc<Settings>, number: usize, app_logs_jobs: bool) -> Self {
        let counts = settings.metrics.as_ref().map(|_| HashMap::new());
        let mut log = JobLog::new(output, settings, number);
        if app_logs_jobs {
            log.follow_gitlab();
        }
        Self { log, current: BTreeMap::new(), totals: Totals::default(), work: Work::default(), counts, app_logs_jobs }
    }

    pub fn record(&mut self, id: JobId, run: Run) {
        match run {
            Run::Started { job, queue, at, thread } => {
                self.count(&job, &queue, |counts| counts.start(&job, job.waiting_since().map(|since| at.since(since))));
                let is_left_to_app = self.app_logs_jobs && thread > 0;
                let mut current = Current {
                    job,
                    queue,
                    at,
                    thread,
                    lines: None,
                    is_left_to_app,
                    has_start_line: false,
                    has_last_line: false,
                };
                current.start_if_possible(&mut self.log);
                self.current.insert(id, current);
            }
            Run::Traced { took, backtrace } => {
                if let Some(current) = self.current.get_mut(&id) {
                    let lines = current.lines(&mut self.log);
                    self.log.running(lines, took, &backtrace);
                }
            }
            Run::Ended { took, cpu, failure, fields } => {
                let Some(mut current) = self.current.remove(&id) else { return };
                let end = End { took, cpu, failure: failure.as_deref(), fields: fields.as_deref() };
                // The pool hears of a failure before the job logger does.
                let is_coming =
                    current.is_left_to_app && failure.as_ref().is_some_and(|failure| failure.reaches_job_logger);
                let is_logged = current.has_last_line || (is_coming && current.has_start_line);
                if !is_logged {
                    let lines = current.lines(&mut self.log);
                    self.log.end(lines, &end);
                }
                self.count(&current.job, &current.queue, |counts| counts.end(&end));
                self.work.count(&current.job.class(), &current.queue, took, failure.is_some());
                *if failure.is_some() { &mut self.totals.failed } else { &mut self.totals.done } += 1;
            }
            Run::Interrupted { took, cause, is_crash } => {
                let Some(mut current) = self.current.remove(&id) else { return };
                let lines = current.lines(&mut self.log);
                self.log.interrupted(lines, took, &cause);
                self.totals.recovered += u64::from(is_crash);
            }
            Run::Dropped { job, queue, why, took } => {
                self.count(&job, &queue, |counts| match why {
                    Dropping::Cancelled => counts.cancelled += 1,
                    Dropping::Expired => counts.expired += 1,
                });
                let status = if why == Dropping::Cancelled { "cancelled" } else { "expired" };
                match self.current.remove(&id) {
                    Some(mut current) => {
                        let lines = current.lines(&mut self.log);
                        self.log.dropped(lines, status, took);
                    }
                    None => {
                        let lines = self.log.prepare(&job, &queue, Timestamp::now(), 0);
                        self.log.dropped(&lines, status, took);
                    }
                }
            }
            Run::Withdrawn(cause) => {
                if let Some(lines) = self.current.remove(&id).and_then(|current| current.lines) {
                    self.log.interrupted(&lines, Default::default(), cause);
                }
            }
        }
    }

    /// That of a job which is running.
    pub fn jid(&self, id: JobId) -> Option<String> {
        self.current.get(&id).map(|current| current.job.jid().into_owned())
    }

    /// Something that a runner said only for the log.
    pub fn relay(&mut self, event: Event, job: Option<(Job, QueueName)>) {
        let job = job.as_ref().map(|(job, queue)| (job, queue));
        match event {
            Event::Logged { level, message, stream: Some(stream), .. } => {
                self.log.printed_line(level, &message, &stream, job)
            }
            Event::Logged { level, message, fields, .. } => {
                self.log.app_line(level, &message, *fields, job);
            }
            Event::Described { class, loggable_arguments } => {
                self.log.describe(class, loggable_arguments);
                self.current.values_mut().for_each(|current| current.start_if_possible(&mut self.log));
            }
            Event::Wrote { level, fields, is_filtered: false, .. } => self.log.formatted_line(level, *fields, job),
            Event::Wrote { id, level, fields, .. } => {
                let is_subject =
                    |current: &&mut Current| fields.get("jid").is_some_and(|jid| *jid == *current.job.jid());
                let mut current = id.and_then(|id| self.current.get_mut(&id)).filter(is_subject);
                match (&mut current, fields.get("job_status").and_then(|status| status.as_str())) {
                    (Some(current), Some("start")) => current.has_start_line = true,
                    (Some(current), Some("done" | "fail" | "dropped" | "deferred")) => current.has_last_line = true,
                    _ => {}
                }
                self.log.gitlab_line(level, *fields, current.map(|current| &current.job));
            }
            Event::Deduplicated(dropped) => posse_store::log_dropped(&dropped),
            _ => {}
        }
    }

    pub fn count(&mut self, job: &Job, queue: &QueueName, add: impl FnOnce(&mut Counts)) {
        if let Some(counts) = &mut self.counts {
            add(counts.entry(Series::of(job, queue)).or_default());
        }
    }

    /// What has been counted since the last call.
    pub fn take_counts(&mut self) -> (Totals, Vec<(Series, Counts)>) {
        (mem::take(&mut self.totals), self.counts.iter_mut().flat_map(HashMap::drain).collect())
    }
}

impl Current {
    fn start_if_possible(&mut self, log: &mut JobLog) {
        if !self.has_start_line && !self.is_left_to_app && log.is_described(&self.job) {
            self.lines(log);
        }
    }

    /// Writes the start line first, if there has been none.
    fn lines(&mut self, log: &mut JobLog) -> &JobLines {
        let lines = self.lines.get_or_insert_with(|| log.prepare(&self.job, &self.queue, self.at, self.thread));
        if !mem::replace(&mut self.has_start_line, true) {
            log.start(lines);
        }
        lines
    }
}
