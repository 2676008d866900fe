//! What in a job can be enqueued as it is, but is probably not what was meant.

use std::collections::BTreeSet;
use std::time::Duration;

use posse_job::{Job, Timestamp};

use crate::terminal::remark;

/// The keys that Sidekiq, GitLab or Posse give a meaning.
const OPTIONS: &str = "args at backtrace bid cattr class compressed correlation_id created_at dead display_class \
    enqueued_at expires_in idempotency_key in jid log_level max_retries_after_interruption meta \
    original_job_size_bytes profile queue queue_namespace retry retry_for retry_queue status_expiration tags version wrapped";
/// Other queues' words for Posse's.
const SYNONYMS: [(&str, &str); 8] = [
    ("arguments", "args"),
    ("params", "args"),
    ("delay", "in"),
    ("wait", "in"),
    ("run_at", "at"),
    ("perform_at", "at"),
    ("retries", "retry"),
    ("queue_name", "queue"),
];
const MAX_WARNINGS: usize = 20;
const DAY: Duration = Duration::from_secs(86_400);

/// Each is said once, however many jobs have it.
#[derive(Default)]
pub struct Slips(BTreeSet<String>);

impl Slips {
    pub fn look_at(&mut self, job: &Job) {
        for (key, raw) in job.members() {
            let is_known = key.starts_with("meta.") || OPTIONS.split(' ').any(|option| option == key);
            if !is_known {
                let meant = SYNONYMS.iter().find(|(word, _)| *word == key);
                let advice = meant.map(|(_, meant)| format!("; did you mean {meant}?")).unwrap_or_default();
                self.warn(key, || format!("the key {key:.100} is passed on, but means nothing to Posse{advice}"));
            } else if matches!(key, "retry" | "dead" | "backtrace") && raw.starts_with('"') {
                self.warn(key, || format!("{key} is the text {raw:.100}, which counts as true; leave the quotes out"));
            }
        }
        let (now, shown) = (Timestamp::now(), |time| format!("{:.0}", jiff::Timestamp::from(time)));
        match job.time("at") {
            Some(at) if now.since(at) > 365 * DAY => {
                self.warn("at", || format!("the time is {}, so it runs now", shown(at)))
            }
            Some(at) if at.since(now) > 3650 * DAY => {
                self.warn("in", || format!("it will not run until {}", shown(at)))
            }
            _ => {}
        }
    }

    pub fn warn(&mut self, about: &str, words: impl FnOnce() -> String) {
        if self.0.len() < MAX_WARNINGS && self.0.insert(about.to_owned()) {
            remark(format_args!("warning: {}", words()));
        }
    }
}
