//! When a job that has not started is no longer worth running.

use std::time::Duration;

use crate::{Job, Timestamp, json_text, suspect};

/// When a scheduled job fell due, which may be well before it was enqueued.
const DUE_AT: &str = "posse_due_at";
/// Set on a continuation, and on a job that goes back to its queue after it has begun.
pub(crate) const STARTED: &str = "posse_started";

/// `of_class` is from the settings. The job's own `expires_at` or `expires_in` goes before it.
pub fn deadline(job: &Job, of_class: Option<Duration>) -> Option<Timestamp> {
    let deadline = job.time("expires_at").or_else(|| {
        let lasts = lifetime(job, of_class)?;
        // A successor is a copy of a job that may have been scheduled, with a later `created_at`.
        let due_at = job.time(DUE_AT).filter(|at| Some(*at) >= job.time("created_at"));
        Some(due_at.or_else(|| job.time("enqueued_at")).or_else(|| job.time("created_at"))? + lasts)
    })?;
    (!has_started(job)).then_some(deadline)
}

/// Whether this is a retry, a continuation, or a job whose run was cut short.
pub(crate) fn has_started(job: &Job) -> bool {
    ["retry_count", suspect::KEY, STARTED].iter().any(|key| job.raw(key).is_some())
}

/// Whether [`fallen_due`] has any use for the time.
pub fn counts_from_due_time(job: &Job, of_class: Option<Duration>) -> bool {
    lifetime(job, of_class).is_some()
}

/// The job as it should leave the schedule.
pub fn fallen_due(job: Job, at: Option<Timestamp>, of_class: Option<Duration>) -> Job {
    match at.filter(|_| counts_from_due_time(&job, of_class)) {
        Some(at) => job.edit().set(DUE_AT, at.as_secs_f64()).finish(),
        None => job,
    }
}

/// The job as it should go back after a start, if that differs.
pub fn started(job: &Job, of_class: Option<Duration>) -> Option<Job> {
    deadline(job, of_class).map(|_| mark_started(job))
}

pub fn mark_started(job: &Job) -> Job {
    job.edit().set(STARTED, true).finish()
}

/// Whether the job has an expiry of its own, as against one from the settings.
pub fn is_in_payload(job: &Job) -> bool {
    job.is_truthy("expires_at") || job.is_truthy("expires_in")
}

/// Rails may write a duration as a string of digits. Anything but a time above 0 means that the job never expires.
fn lifetime(job: &Job, of_class: Option<Duration>) -> Option<Duration> {
    let Some(raw) = job.raw("expires_in").filter(|raw| *raw != "null") else { return of_class };
    let text = json_text(raw).unwrap_or(raw.into());
    let units = [("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
    let seconds = units.iter().find_map(|(name, unit)| Some(text.strip_suffix(name)?.parse::<f64>().ok()? * unit));
    let seconds = seconds.filter(|seconds| (0.0..1e10).contains(seconds));
    seconds.map(Duration::from_secs_f64).filter(|lasts| !lasts.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(members: &str) -> Job {
        Job::parse(format!(r#"{{"class":"A","args":[],"created_at":50,"enqueued_at":100{members}}}"#).as_bytes())
            .unwrap()
    }

    #[test]
    fn the_jobs_word_goes_before_the_classs_and_a_job_that_has_started_never_expires() {
        let minute = Some(Duration::from_secs(60));
        for (members, expected) in [
            ("", Some(160.0)),
            (r#","expires_in":5"#, Some(105.0)),
            (r#","expires_in":"5""#, Some(105.0)),
            (r#","expires_in":"2m""#, Some(220.0)),
            (r#","expires_in":null"#, Some(160.0)),
            (r#","expires_in":5,"expires_at":300"#, Some(300.0)),
            (r#","expires_in":false"#, None),
            (r#","expires_in":0"#, None),
            (r#","expires_in":-1"#, None),
            (r#","expires_in":1e300"#, None),
            (r#","expires_in":"NaN""#, None),
            (r#","retry_count":0"#, None),
            (r#","posse_crash":{}"#, None),
            (r#","posse_due_at":10"#, Some(160.0)),
        ] {
            assert_eq!(deadline(&job(members), minute).map(Timestamp::as_secs_f64), expected, "{members}");
        }
        assert_eq!(deadline(&job(""), None), None);
        assert_eq!(deadline(&started(&job(""), minute).unwrap(), minute), None);
        let late = fallen_due(job(""), Timestamp::from_number(70.0), minute);
        assert_eq!(deadline(&late, minute), Timestamp::from_number(130.0));
    }
}
