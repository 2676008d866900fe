//! The record of a job that was running when its process died.
//!
//! Such a job is a *suspect*. It runs again in a process of its own, so that a further crash is its own doing. The
//! count is kept apart from `interrupted_count`, which GitLab's fetcher also raises at a clean stop and which
//! survives a retry from the dead set.

use serde::Deserialize;
use serde_json::json;

use crate::{Job, retry::Failure};

/// The payload key of the record. It is removed when the job fails in an ordinary way, or is buried.
pub const KEY: &str = "posse_crash";
/// How many crashes send a job to `dead`.
pub const LIMIT: u32 = 3;

#[derive(Debug, Deserialize)]
pub struct Suspect {
    pub count: u32,
    /// How the process ended, such as `SIGKILL`.
    pub cause: String,
}

impl Suspect {
    pub fn of(job: &Job) -> Option<Self> {
        job.get(KEY)
    }

    /// The error to bury the job with, once it has reached the limit.
    pub fn conviction(&self) -> Option<Failure> {
        let Self { count, cause } = self;
        let message = format!("{cause}: the process running this job died {count} times");
        (*count >= LIMIT).then(|| Failure::new("Posse::Crashed", message))
    }
}

/// The job with one more crash against it.
pub fn blame(job: &Job, cause: &str) -> Job {
    let count = Suspect::of(job).map_or(0, |suspect| suspect.count).saturating_add(1);
    let interrupted = job.get::<u32>("interrupted_count").unwrap_or(0).saturating_add(1);
    job.edit().set("interrupted_count", interrupted).set(KEY, json!({ "count": count, "cause": cause })).finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_count_convicts() {
        let mut job = Job::parse(br#"{"interrupted_count":2}"#).unwrap();
        for crashes in 1..=LIMIT {
            job = blame(&job, "SIGSEGV");
            assert_eq!(Suspect::of(&job).unwrap().conviction().is_some(), crashes == LIMIT);
        }
        assert_eq!(job.get("interrupted_count"), Some(5));
    }
}
