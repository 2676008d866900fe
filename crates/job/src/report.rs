//! Telling the app of a job that Posse has ended, which the app's middleware does not see.

use posse_catalog::QueueName;
use serde::Serialize;

use crate::Job;

/// The payload keys by which GitLab keeps records of a job.
const GITLAB_KEYS: [&str; 3] = ["status_expiration", "idempotency_key", "concurrency_limit_resume"];

/// How Posse has ended a job. These are the names that `Posse.on` takes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ended {
    Cancelled,
    Deleted,
    Expired,
}

/// A report as `lua/lib/reports.lua` reads it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub queue: QueueName,
    pub outcome: Ended,
    /// Whether Redis must keep the report. Other reports are kept only while some app has `Posse.on` hooks.
    pub is_wanted: bool,
}

impl Report {
    pub fn of(job: &Job, outcome: Ended) -> Self {
        Self { queue: job.queue(), outcome, is_wanted: has_gitlab_records(job) }
    }
}

pub fn has_gitlab_records(job: &Job) -> bool {
    GITLAB_KEYS.iter().any(|key| job.is_truthy(key))
}
