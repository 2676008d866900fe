//! The record of a job whose runs were cut short, and what follows from it.
//!
//! Most crashes are no one job's fault, so a job first runs again like any other. Each further one leaves it with fewer
//! neighbours, and only crashes that it met alone can bury it. The record is kept apart from `interrupted_count`, which
//! GitLab's fetcher also raises at a clean stop and which survives a retry from the dead set.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Job;

/// The payload key of the record. It is removed when the job fails in an ordinary way, or is buried.
pub const KEY: &str = "posse_crash";
/// How many crashes, each met alone, send a job to `dead`, unless it has [`LIMIT_KEY`].
pub const LIMIT: u32 = 3;
/// The option with which a GitLab worker chooses that number. A negative one is no limit.
pub const LIMIT_KEY: &str = "max_retries_after_interruption";
/// After this many lost hosts a job is kept from the others on its host, so each further loss is met alone.
const LOSSES_TO_ISOLATE: u32 = 6;

/// How far a job is kept from others, from the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Isolation {
    #[default]
    None,
    /// Only a few such jobs share a pool.
    Few,
    /// It has a runner to itself.
    Runner,
    /// It has a runner to itself, and no other such job runs on its host.
    Host,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Suspect {
    /// The crashes and losses that it met alone.
    count: u32,
    /// How the last process ended, such as `SIGKILL`.
    cause: String,
    /// The runners that died while it ran. Format 1 has only `count`, which was not limited to those met alone.
    crashes: Option<u32>,
    /// The pools and hosts that died while they held it.
    losses: u32,
    /// The runs that were ended for a neighbour's fault.
    cuts: u32,
    /// The seconds for which it had run at the last crash.
    ran: f64,
    #[serde(skip)]
    limit: Option<i64>,
}

impl Suspect {
    /// The job's record. Most jobs have none.
    pub fn of(job: &Job) -> Option<Self> {
        let found: Self = job.get(KEY)?;
        let found = Self { limit: job.get(LIMIT_KEY), ..found };
        Some(match found.crashes {
            Some(_) => found,
            None => Self { count: 0, crashes: Some(found.count), ..found },
        })
    }

    pub fn crashes(&self) -> u32 {
        self.crashes.unwrap_or_default()
    }

    pub fn isolation(&self) -> Isolation {
        if self.conviction().is_some() {
            Isolation::None
        } else if self.losses >= LOSSES_TO_ISOLATE {
            Isolation::Host
        } else if self.crashes() >= 3 || self.cuts >= 2 {
            Isolation::Runner
        } else if self.crashes() >= 2 || self.losses >= 4 {
            Isolation::Few
        } else {
            Isolation::None
        }
    }

    /// How long a run stays isolated: until it is well past the point of the last crash. `None` is to its end.
    pub fn probation(&self) -> Option<Duration> {
        if self.losses >= LOSSES_TO_ISOLATE || self.cuts >= 2 {
            return None;
        }
        // Nobody knows how far a job had come when its host was lost.
        let margin = if self.losses >= 4 { 60.0 } else { 2.0 };
        Duration::try_from_secs_f64(2.0 * self.ran.max(0.0) + margin).ok()
    }

    /// The error message to bury the job with, once there is enough evidence against it.
    pub fn conviction(&self) -> Option<String> {
        let Self { count, cause, .. } = self;
        let is_spent = |limit: i64| limit >= 0 && i64::from(*count) >= limit.max(1);
        // No option lets a job take down more hosts than any other may.
        let has_cost_hosts = *count >= LIMIT && self.losses >= LOSSES_TO_ISOLATE + LIMIT;
        (has_cost_hosts || is_spent(self.limit.unwrap_or(LIMIT.into())))
            .then(|| format!("{cause}: the process died {count} times while it ran only this job"))
    }
}

/// The job after its runner died, `ran` into the run.
pub fn after_crash(job: &Job, cause: &str, ran: Duration, was_alone: bool) -> Job {
    let mut record = Suspect::of(job).unwrap_or_default();
    record.crashes = Some(record.crashes().saturating_add(1));
    record.count = record.count.saturating_add(was_alone.into());
    record.ran = ran.as_millis() as f64 / 1000.0;
    write(&interrupted(job), record, cause)
}

/// The job after the pool that held it died. Only one that was being isolated from its host's others was alone.
pub fn after_loss(job: &Job, cause: &str, came_from_waitlist: bool) -> Job {
    let mut record = Suspect::of(job).unwrap_or_default();
    let was_alone = came_from_waitlist && record.isolation() == Isolation::Host;
    record.count = record.count.saturating_add(was_alone.into());
    record.losses = record.losses.saturating_add(1);
    write(&interrupted(job), record, cause)
}

/// The job after its runner was ended for a neighbour's fault. That is no evidence, but earns it a runner of its own.
pub fn after_cut(job: &Job, cause: &str) -> Job {
    let mut record = Suspect::of(job).unwrap_or_default();
    record.cuts = record.cuts.saturating_add(1);
    write(job, record, cause)
}

fn interrupted(job: &Job) -> Job {
    let count = job.get::<u32>("interrupted_count").unwrap_or(0).saturating_add(1);
    job.edit().set("interrupted_count", count).finish()
}

fn write(job: &Job, record: Suspect, cause: &str) -> Job {
    let record = Suspect { crashes: Some(record.crashes()), cause: cause.to_owned(), ..record };
    job.edit().set(KEY, serde_json::to_value(record).unwrap_or_default()).finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The job's isolation after each step, as its initial, or `x` once it is convicted.
    fn course(steps: usize, step: impl Fn(&Job, Isolation) -> Job) -> String {
        let (mut job, mut isolation) = (Job::parse(br#"{"interrupted_count":7}"#).unwrap(), Isolation::None);
        let mut next = || {
            job = step(&job, isolation);
            let suspect = Suspect::of(&job).unwrap();
            isolation = suspect.isolation();
            suspect.conviction().map_or(format!("{isolation:?}").remove(0), |_| 'x')
        };
        (0..steps).map(|_| next()).collect()
    }

    #[test]
    fn only_crashes_that_it_met_alone_convict_a_job() {
        let crash = |job: &Job, was_alone| after_crash(job, "SIGSEGV", Duration::ZERO, was_alone);
        assert_eq!(course(3, |job, _| crash(job, true)), "NFx");
        assert_eq!(course(6, |job, isolation| crash(job, isolation == Isolation::Runner)), "NFRRRx");
        assert_eq!(course(9, |job, _| crash(job, false)), "NFRRRRRRR");
    }

    #[test]
    fn a_job_that_kills_its_host_is_convicted_at_the_ninth_loss() {
        assert_eq!(course(9, |job, _| after_loss(job, "a lapsed lease", true)), "NNNFFHHHx");
        assert_eq!(course(9, |job, _| after_loss(job, "a lapsed lease", false)), "NNNFFHHHH");
    }

    #[test]
    fn a_job_that_is_cut_short_twice_has_a_runner_to_its_end_and_no_blame() {
        assert_eq!(course(5, |job, _| after_cut(job, "the memory limit")), "NRRRR");
        let job = after_cut(&after_cut(&Job::empty(), "a"), "b");
        assert_eq!((Suspect::of(&job).unwrap().probation(), job.raw("interrupted_count")), (None, None));
    }

    #[test]
    fn probation_outlasts_the_run_that_crashed() {
        let job = after_crash(&Job::empty(), "SIGKILL", Duration::from_secs(10), false);
        assert_eq!(Suspect::of(&job).unwrap().probation(), Some(Duration::from_secs(22)));
    }

    #[test]
    fn a_record_of_format_1_is_no_evidence() {
        let job = Job::parse(br#"{"posse_crash":{"count":3,"cause":"SIGKILL"}}"#).unwrap();
        let suspect = Suspect::of(&job).unwrap();
        assert_eq!((suspect.conviction(), suspect.isolation()), (None, Isolation::Runner));
    }

    #[test]
    fn a_gitlab_worker_chooses_how_many_crashes_but_not_how_many_hosts() {
        let limited = |job: &Job, limit: i64| job.edit().set(LIMIT_KEY, limit).finish();
        let crashes = |limit| course(6, |job, _| after_crash(&limited(job, limit), "SIGSEGV", Duration::ZERO, true));
        assert_eq!([1, 5, -1].map(crashes), ["xxxxxx", "NFRRxx", "NFRRRR"]);
        assert!(course(10, |job, _| after_loss(&limited(job, 20), "a lapsed lease", true)).ends_with("Hxx"));
    }
}
