//! Deduplication. A job that carries [`KEY`] takes a lock as it is pushed, and is dropped if a twin has that lock.
//!
//! The payload says all that is needed, so whichever process moves or runs the job can do its part. The gem writes the
//! same key and digest.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::due::Push;
use crate::{Jid, Job, Timestamp, expiry, json_text};

pub const KEY: &str = "posse_unique";

/// When the lock is released.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Until {
    /// Just before the job starts.
    Executing,
    /// When the job has succeeded or been given up. Its retries and continuations keep the lock.
    Executed,
}

/// How a class is deduplicated.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deduplication {
    pub until: Until,
    /// In seconds. A scheduled job's lock lasts this long past its time.
    pub ttl: f64,
    /// If not, a scheduled job takes its lock when it falls due.
    pub including_scheduled: bool,
    /// Whether a success is followed by one more run, if a twin was dropped meanwhile.
    pub reschedule_once: bool,
}

/// What a payload has under [`KEY`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Unique {
    digest: String,
    #[serde(flatten)]
    pub rules: Deduplication,
}

#[derive(Clone, Debug)]
pub struct Lock {
    pub digest: String,
    pub jid: String,
    pub ttl: Duration,
}

/// A push that was dropped, for the log.
#[derive(Debug, Serialize, Deserialize)]
pub struct Dropped {
    pub class: String,
    pub jid: String,
    pub queue: String,
    pub until: Until,
    pub duplicate_of: String,
}

impl Deduplication {
    pub const DEFAULT_TTL: f64 = 600.0;
    const MAX_TTL: f64 = 1e10;

    /// The job must not be compressed yet.
    pub fn mark(self, job: &Job) -> Job {
        let digest = Sha256::digest(format!("{}:{}", job.class(), compact(job.own_arguments())));
        let unique = Unique { digest: digest.iter().map(|byte| format!("{byte:02x}")).collect(), rules: self };
        job.edit().set(KEY, serde_json::to_value(unique).unwrap_or_default()).finish()
    }
}

impl Unique {
    pub fn of(job: &Job) -> Option<Self> {
        job.get(KEY).filter(|unique: &Self| unique.digest.len() == 64)
    }

    pub fn lock(&self, job: &Job) -> Lock {
        let ttl = Duration::from_secs_f64(self.rules.ttl.clamp(0.001, Deduplication::MAX_TTL));
        Lock { digest: self.digest.clone(), jid: job.jid().into_owned(), ttl }
    }

    /// The lock that a push must take. A job that has started before takes none, and so is never dropped.
    pub fn lock_for(push: &Push, now: Timestamp) -> Option<Lock> {
        let (Push::Now(_, job) | Push::At(_, job)) = push;
        let unique = Self::of(job).filter(|_| !expiry::has_started(job))?;
        let lock = unique.lock(job);
        match push {
            Push::Now(..) => Some(lock),
            Push::At(at, _) => unique.rules.including_scheduled.then(|| Lock { ttl: lock.ttl + at.since(now), ..lock }),
        }
    }

    /// The job that stands in for the twins dropped while `job` held the lock.
    pub fn successor(
        &self,
        job: &Job,
        now: Timestamp,
        unit: crate::TimeUnit,
        random: &mut fastrand::Rng,
    ) -> Option<Job> {
        const OF_THE_LAST_RUN: [&str; 10] = [
            "retry_count",
            "failed_at",
            "retried_at",
            "error_class",
            "error_message",
            "error_backtrace",
            "interrupted_count",
            "scheduled_at",
            crate::suspect::KEY,
            expiry::STARTED,
        ];
        (self.rules.reschedule_once && self.rules.until == Until::Executed).then(|| {
            let edit = OF_THE_LAST_RUN.into_iter().fold(job.edit(), |edit, key| edit.remove(key));
            let edit = edit.set("jid", Jid::drawn(random).to_string()).set("rescheduled_once", true);
            edit.stamp("created_at", now, unit).stamp("enqueued_at", now, unit).finish()
        })
    }
}

impl Dropped {
    pub fn new(job: &Job, duplicate_of: &str) -> Self {
        let (class, jid) = job.label();
        Self {
            class,
            jid,
            queue: job.queue().to_string(),
            until: Unique::of(job).map_or(Until::Executing, |unique| unique.rules.until),
            duplicate_of: duplicate_of.to_owned(),
        }
    }
}

impl fmt::Display for Until {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Executing { "until executing" } else { "until executed" })
    }
}

/// JSON as Ruby writes it: no spaces, and no needless escapes. Numbers keep their text, so none is rounded to another.
fn compact(json: &str) -> String {
    let (mut compact, mut rest) = (String::with_capacity(json.len()), json);
    while let Some(start) = rest.find('"') {
        compact.extend(rest[..start].split_ascii_whitespace());
        let mut is_escaped = false;
        let closes = |byte: u8| {
            !std::mem::replace(&mut is_escaped, false) && {
                is_escaped = byte == b'\\';
                byte == b'"'
            }
        };
        let end = rest.bytes().skip(start + 1).position(closes).map_or(rest.len(), |length| start + length + 2);
        let string = &rest[start..end];
        match json_text(string).filter(|_| string.contains('\\')) {
            Some(text) => compact += &serde_json::Value::from(text).to_string(),
            None => compact += string,
        }
        rest = &rest[end..];
    }
    compact.extend(rest.split_ascii_whitespace());
    compact
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    const RULES: Deduplication =
        Deduplication { until: Until::Executed, ttl: 10.0, including_scheduled: true, reschedule_once: false };

    fn marked(args: &str) -> Job {
        RULES.mark(&Job::empty().edit().set("class", "AuthorizedProjectsWorker").set_raw("args", args).finish())
    }

    #[test]
    fn the_digest_is_gitlabs_and_tells_large_numbers_apart() {
        let digest = |args| Unique::of(&marked(args)).unwrap().digest;
        assert_eq!(digest("[ 1 ]"), "b850d6e06ee7f33ffef6a7a5f4849b36a7366cb5f23e727d31791bd7a5e976e3");
        assert_eq!(digest(r#"["\u00e9\/"]"#), digest(r#"["é/"]"#));
        assert_ne!(digest("[100000000000000000001]"), digest("[100000000000000000002]"));
    }

    #[test]
    fn a_scheduled_lock_outlasts_the_wait_and_a_retry_takes_none() {
        let (job, now) = (marked("[]"), Timestamp::now());
        let ttl = |push| Unique::lock_for(&push, now).map(|lock| lock.ttl.as_secs());
        assert_eq!(ttl(Push::At(now + Duration::from_secs(50), job.clone())), Some(60));
        assert_eq!(ttl(Push::Now("q".into(), job.edit().set("retry_count", 0).finish())), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), ..ProptestConfig::default() })]

        #[test]
        fn layout_makes_no_difference(key in r#"[a "\\\né]{0,6}"#, texts: Vec<String>, number: i64) {
            let value = json!([{ key: texts }, number, null]);
            prop_assert_eq!(compact(&format!("{value:#}")), value.to_string());
        }
    }
}
