//! Sidekiq's retry rules, the same for every kind of worker.
//!
//! A class may have a say at two points, so the decision is made in steps. [`Policy::assess`] takes the first. Each
//! [`Step`] is then either final or a question, whose answer gives the next step.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use posse_catalog::QueueName;
use serde::{Deserialize, Serialize};

use crate::compression::{self, InflateError};
use crate::{Changes, Job, TimeUnit, Timestamp, suspect};

/// The longest error message that is stored or logged, in characters.
pub const MAX_MESSAGE_CHARS: usize = 10_000;

/// An error that ended a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Failure {
    pub class: String,
    pub message: String,
    pub backtrace: Vec<String>,
    pub cause_class: Option<String>,
    /// The `retry` option of the job's class, which stands in when the job has none.
    pub class_retry: Option<serde_json::Value>,
    /// Whether it is GitLab's `RetryError`, with which a job asks to be tried again.
    pub is_planned: bool,
    /// Whether the app's job logger is about to log it.
    pub reaches_job_logger: bool,
}

impl Failure {
    pub fn new(class: &str, message: impl fmt::Display) -> Self {
        let message = message.to_string().chars().take(MAX_MESSAGE_CHARS).collect();
        Self { class: class.to_owned(), message, ..Self::default() }
    }
}

impl From<InflateError> for Failure {
    fn from(error: InflateError) -> Self {
        let class = match error {
            InflateError::Conflict => "Posse::PayloadDecompressionConflictError",
            InflateError::Damaged(_) | InflateError::TooLarge(_) => "Posse::PayloadDecompressionError",
        };
        Self::new(class, error)
    }
}

/// The app's retry settings, and the Sidekiq whose rules it expects.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Policy {
    pub max_retries: i64,
    /// Major, minor and patch.
    pub sidekiq: [u32; 3],
    #[serde(default)]
    pub time_unit: TimeUnit,
}

impl Default for Policy {
    fn default() -> Self {
        Self { max_retries: 25, sidekiq: [8, 1, 0], time_unit: TimeUnit::default() }
    }
}

/// Where a failed job stands.
#[derive(Debug)]
pub enum Step {
    /// It will be retried unless `sidekiq_retry_in` says otherwise. Answer with [`Policy::delay`].
    RetryIn {
        job: Job,
        count: i64,
    },
    /// It has no retries left, and `sidekiq_retries_exhausted` is due. Answer with [`Policy::bury`].
    Exhausted(Job),
    Decided(Fate),
}

/// What becomes of a failed job.
#[derive(Debug)]
pub enum Fate {
    Retry {
        job: Job,
        at: Timestamp,
    },
    Dead(Job),
    /// Not kept, as its options or hooks asked. Death handlers are told of it if it `counts_as_death`.
    Discarded {
        job: Job,
        counts_as_death: bool,
    },
}

/// A class's answer to a question. The default is that of a class with no hooks.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub verdict: Option<Verdict>,
    pub changes: Changes,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Seconds(u64),
    Kill,
    Discard,
}

impl Policy {
    /// The first step for `job`, which was taken from `queue` and has failed.
    pub fn assess(&self, job: &Job, queue: &QueueName, failure: &Failure, now: Timestamp) -> Step {
        let job = match (job.raw("retry"), &failure.class_retry) {
            (None | Some("null"), Some(option)) if *option != false => job.edit().set("retry", option.clone()).finish(),
            _ => job.clone(),
        };
        if !job.is_truthy("retry") {
            return Step::Decided(Fate::Discarded { job, counts_as_death: true });
        }
        let (job, count) = self.record(&job, queue, failure, now);
        let out_of_tries = count >= job.get("retry").unwrap_or(self.max_retries);
        let window = job.get("retry_for").and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let out_of_time = window.map(|window| job.time("failed_at").unwrap_or(now) + window < now);
        let exhausted = match out_of_time {
            Some(out_of_time) if self.sidekiq >= [8, 1, 0] => out_of_time,
            Some(out_of_time) if self.sidekiq >= [7, 1, 3] => out_of_time || out_of_tries,
            _ => out_of_tries,
        };
        if exhausted { Step::Exhausted(job) } else { Step::RetryIn { job, count } }
    }

    /// The step after [`Step::RetryIn`].
    pub fn delay(&self, job: Job, count: i64, answer: &Answer, now: Timestamp, random: &mut Rng) -> Step {
        let job = job.edit().apply(&answer.changes).finish();
        let count = count.clamp(0, 10_000) as u64;
        let seconds = match answer.verdict {
            Some(Verdict::Kill) => return Step::Exhausted(job),
            Some(Verdict::Discard) => {
                return Step::Decided(Fate::Discarded { job, counts_as_death: self.sidekiq >= [8, 0, 7] });
            }
            Some(Verdict::Seconds(seconds @ 1..)) => seconds,
            Some(Verdict::Seconds(0)) | None => count.pow(4) + 15,
        };
        let jitter =
            if self.sidekiq >= [8, 0, 0] { random.u64(..10 * (count + 1)) } else { random.u64(..10) * (count + 1) };
        Step::Decided(Fate::Retry { job, at: now + Duration::from_secs(seconds.saturating_add(jitter)) })
    }

    /// The end of a job after [`Step::Exhausted`].
    pub fn bury(&self, job: Job, answer: &Answer) -> Fate {
        let job = job.edit().apply(&answer.changes).finish();
        if answer.verdict == Some(Verdict::Discard) && self.sidekiq >= [7, 2, 0] {
            Fate::Discarded { job, counts_as_death: self.sidekiq >= [8, 0, 7] }
        } else if job.raw("dead") == Some("false") {
            Fate::Discarded { job, counts_as_death: true }
        } else {
            Fate::Dead(job)
        }
    }

    /// Takes the remaining steps for a class that cannot be asked.
    pub fn conclude(&self, step: Step, now: Timestamp, random: &mut Rng) -> Fate {
        match step {
            Step::RetryIn { job, count } => {
                self.conclude(self.delay(job, count, &Answer::default(), now, random), now, random)
            }
            Step::Exhausted(job) => self.bury(job, &Answer::default()),
            Step::Decided(fate) => fate,
        }
    }

    /// The job with this failure written into it, and its new `retry_count`.
    pub fn record(&self, job: &Job, queue: &QueueName, failure: &Failure, now: Timestamp) -> (Job, i64) {
        let retry_queue = job.text("retry_queue").filter(|name| !name.is_empty());
        let mut edit = job
            .edit()
            .remove(suspect::KEY)
            .set("queue", retry_queue.as_deref().unwrap_or(queue))
            .set("error_message", failure.message.as_str())
            .set("error_class", failure.class.as_str());
        let count = job.get::<f64>("retry_count").map(|count| (count as i64).saturating_add(1));
        if count.is_some() {
            edit = edit.stamp("retried_at", now, self.time_unit);
        }
        if count.is_none() || job.time("failed_at").is_none() {
            edit = edit.stamp("failed_at", now, self.time_unit);
        }
        if job.is_truthy("backtrace") {
            let lines: Vec<_> =
                failure.backtrace.iter().take(job.get("backtrace").unwrap_or(usize::MAX)).cloned().collect();
            edit = edit.set("error_backtrace", compression::deflate(&serde_json::Value::from(lines).to_string()));
        }
        (edit.set("retry_count", count.unwrap_or(0)).finish(), count.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fate(sidekiq: [u32; 3], members: &str, class_retry: Option<serde_json::Value>) -> &'static str {
        let job = Job::parse(format!("{{{members}}}").as_bytes()).unwrap();
        let (policy, now) = (Policy { sidekiq, ..Policy::default() }, Timestamp::from_number(1000.0).unwrap());
        let failure = Failure { class_retry, ..Failure::new("Boom", "boom") };
        match policy.conclude(policy.assess(&job, &"q".into(), &failure, now), now, &mut Rng::with_seed(1)) {
            Fate::Retry { .. } => "retry",
            Fate::Dead(_) => "dead",
            Fate::Discarded { .. } => "gone",
        }
    }

    #[test]
    fn the_retry_option_decides() {
        for (members, class_retry, expected) in [
            (r#""retry":true"#, None, "retry"),
            (r#""retry":"yes","retry_count":23"#, None, "retry"),
            (r#""retry":true,"retry_count":24"#, None, "dead"),
            (r#""retry":false"#, Some(true.into()), "gone"),
            (r#""retry":0"#, None, "dead"),
            (r#""retry":0,"dead":false"#, None, "gone"),
            (r#""retry":2,"retry_count":0"#, None, "retry"),
            (r#""retry":2,"retry_count":1"#, None, "dead"),
            (r#""retry":true,"retry_count":1e99"#, None, "dead"),
            (r#""retry":null"#, Some(0.into()), "dead"),
            ("", Some(true.into()), "retry"),
            ("", None, "gone"),
        ] {
            assert_eq!(fate([6, 4, 1], members, class_retry), expected, "{members}");
        }
    }

    #[test]
    fn retry_for_follows_the_version() {
        let late = r#""retry":true,"retry_count":0,"failed_at":1.0,"retry_for":60"#;
        let early = r#""retry":0,"retry_for":60"#;
        for (sidekiq, expected) in
            [([6, 4, 1], ["retry", "dead"]), ([7, 3, 2], ["dead", "dead"]), ([8, 1, 7], ["dead", "retry"])]
        {
            assert_eq!([fate(sidekiq, late, None), fate(sidekiq, early, None)], expected);
        }
    }

    #[test]
    fn the_delay_grows_with_the_count() {
        let now = Timestamp::now();
        for (count, verdict, least) in
            [(0, None, 15), (4, None, 271), (24, None, 331_791), (3, Some(7), 7), (1, Some(0), 16)]
        {
            let answer = Answer { verdict: verdict.map(Verdict::Seconds), ..Answer::default() };
            let Step::Decided(Fate::Retry { at, .. }) =
                Policy::default().delay(Job::empty(), count, &answer, now, &mut Rng::with_seed(1))
            else {
                panic!("not retried");
            };
            assert!((least..least + 10 * (count as u64 + 1)).contains(&at.since(now).as_secs()));
        }
    }
}
