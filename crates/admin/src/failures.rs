//! The jobs in `retry` and `dead`, in groups.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use posse_job::{Job, Timestamp};
use posse_store::{Location, Stored};
use serde::Serialize;

use crate::{Admin, Error, Filter};

/// Past this many groups, jobs that would begin another are left out with a warning.
const MAX_GROUPS: usize = 5000;

#[derive(Debug, Serialize)]
pub struct FailureGroup {
    pub place: String,
    pub class: String,
    pub error_class: String,
    /// That of the latest failure.
    pub error_message: String,
    pub last_failed_at: Option<f64>,
    pub jobs: usize,
}

impl Admin<'_> {
    /// The largest first. With no place in the filter, it is of `dead` and `retry`.
    pub async fn failures(&mut self, filter: &Filter) -> Result<Vec<FailureGroup>, Error> {
        let mut filter = filter.clone();
        if filter.places.is_empty() {
            filter.places = vec!["dead".into(), "retry".into()];
        }
        let (matcher, mut groups, mut left_out) = (self.vet(&filter).await?, BTreeMap::new(), 0);
        let add = |location: &Location, _: &Stored, job: Option<Job>| {
            let job = job.unwrap_or_else(|| Job::empty().edit().set("class", "(unreadable)").finish());
            let text = |key| format!("{:.200}", job.text(key).unwrap_or_default());
            let name = (location.to_string(), format!("{:.200}", job.class()), text("error_class"));
            if groups.len() >= MAX_GROUPS && !groups.contains_key(&name) {
                left_out += 1;
                return ControlFlow::Continue(());
            }
            let failed_at = job.time("retried_at").or(job.time("failed_at")).map(Timestamp::as_secs_f64);
            let (jobs, last, message) = groups.entry(name).or_insert((0, None, String::new()));
            if *jobs == 0 || failed_at > *last {
                *last = failed_at;
                *message = text("error_message");
            }
            *jobs += 1;
            ControlFlow::Continue(())
        };
        self.walk(&matcher, add).await?;
        if left_out > 0 {
            self.watcher.warn(format!("there are over {MAX_GROUPS} groups, and {left_out} jobs are left out"));
        }
        let group = |((place, class, error_class), (jobs, last_failed_at, message)): (_, (_, _, String))| {
            let error_message = posse_log::redact(&message).to_string();
            FailureGroup { place, class, error_class, error_message, last_failed_at, jobs }
        };
        let mut groups = Vec::from_iter(groups.into_iter().map(group));
        groups.sort_by_key(|group| std::cmp::Reverse(group.jobs));
        Ok(groups)
    }
}
