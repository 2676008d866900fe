//! Logging and counting runs, in one place so that the metrics and the log agree.

use std::{collections::BTreeMap, collections::HashMap, mem, sync::Arc};

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_engine::Run;
use posse_job::{Job, Timestamp};
use posse_log::{End, JobLines, JobLog, Output};
use posse_protocol::{JobId, runner::Event};

use crate::stats::{Counts, Series, Totals};

pub(crate) struct Runs {
    log: JobLog,
    current: BTreeMap<JobId, Current>,
    /// What the supervisor has yet to hear. There are counts only if metrics are served.
    pub totals: Totals,
    counts: Option<HashMap<Series, Counts>>,
}

struct Current {
    job: Job,
    queue: QueueName,
    at: Timestamp,
    /// The start line waits until a runner has loaded the class and said which arguments may be shown.
    lines: Option<JobLines>,
}

impl Runs {
    pub fn new(output: Output, settings: Arc<Settings>, number: usize) -> Self {
        let counts = settings.metrics.as_ref().map(|_| HashMap::new());
        Self { log: JobLog::new(output, settings, number), current: BTreeMap::new(), totals: Totals::default(), counts }
    }

    pub fn record(&mut self, id: JobId, run: Run) {
        match run {
            Run::Started { job, queue, at } => {
                self.count(&job, &queue, |counts| counts.start(&job, job.waiting_since().map(|since| at.since(since))));
                let lines = self.log.start_if_described(&job, &queue, at);
                self.current.insert(id, Current { job, queue, at, lines });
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
                let lines = current.lines(&mut self.log);
                self.log.end(lines, &end);
                self.count(&current.job, &current.queue, |counts| counts.end(&end));
                *if failure.is_some() { &mut self.totals.failed } else { &mut self.totals.done } += 1;
            }
            Run::Interrupted { took, cause, is_crash } => {
                let Some(mut current) = self.current.remove(&id) else { return };
                let lines = current.lines(&mut self.log);
                self.log.interrupted(lines, took, &cause);
                self.totals.recovered += u64::from(is_crash);
            }
            Run::Withdrawn(cause) => {
                if let Some(lines) = self.current.remove(&id).and_then(|current| current.lines) {
                    self.log.interrupted(&lines, Default::default(), cause);
                }
            }
        }
    }

    /// Something that a runner said only for the log.
    pub fn relay(&mut self, event: Event, job: Option<(Job, QueueName)>) {
        match event {
            Event::Logged { level, message, fields, .. } => {
                self.log.app_line(level, &message, &fields, job.as_ref().map(|(job, queue)| (job, queue)));
            }
            Event::Described { class, loggable_arguments } => {
                self.log.describe(class, loggable_arguments);
                for current in self.current.values_mut().filter(|current| current.lines.is_none()) {
                    current.lines = self.log.start_if_described(&current.job, &current.queue, current.at);
                }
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
    fn lines(&mut self, log: &mut JobLog) -> &JobLines {
        self.lines.get_or_insert_with(|| log.start(&self.job, &self.queue, self.at))
    }
}
