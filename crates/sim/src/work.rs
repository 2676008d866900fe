//! What a simulated job does. Its arguments say, so a successor does the same.

use std::time::Duration;

use posse_job::{Job, Timestamp};
use serde::{Deserialize, Serialize};

/// The one class with a time limit, and the one that is a command.
pub const TIMED: &str = "Timed";
pub const NATIVE: &str = "Native";
pub const CAPPED: &str = "Capped";
pub const RATED: &str = "Rated";
pub const FAIR: &str = "Fair";
pub const THROTTLED: &str = "Throttled";
pub const PERISHABLE: &str = "Perishable";
pub const UNIQUE: &str = "Unique";
pub const PLAIN: &str = "Plain";
/// A queue whose key is not a list.
pub const BROKEN_QUEUE: &str = "broken";
/// The key that tells a continuation from the job's first payload.
const CONTINUES: &str = "continues";

/// The first 24 hex digits of a payload that begins with its jid.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Jid(u128);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Behaviour {
    Succeeds,
    FailsOnce,
    /// It pushes its own continuation, which succeeds.
    Continues,
    /// It has one retry, and then dies.
    Fails,
    /// It never ends by itself, and stops when it is told to.
    Hangs,
    /// It never ends at all.
    Stubborn,
    /// It holds Ruby's lock, so nothing else in its runner moves.
    Hogs,
    /// It leaves this many MiB behind.
    Leaks(u64),
    /// It takes more memory every second, for ever.
    Balloons,
    KillsRunner,
    KillsHost,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Work {
    pub behaviour: Behaviour,
    pub lasts: Duration,
    /// It is the job's `meta.user`, which it lacks if this is 0.
    pub tenant: u8,
}

impl Jid {
    pub fn of_job(job: &Job) -> Self {
        Self::of(job.as_str().as_bytes()).expect("every job begins with its jid")
    }

    pub fn named(digits: &str) -> Self {
        Self(u128::from_str_radix(digits, 16).unwrap())
    }

    pub fn of(payload: &[u8]) -> Option<Self> {
        let digits = payload.strip_prefix(br#"{"jid":""#)?.get(..24)?;
        u128::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().map(Self)
    }
}

impl std::fmt::Debug for Jid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "job {:x}", self.0)
    }
}

impl Behaviour {
    /// Whether it should end in `dead`.
    pub fn is_fatal(self) -> bool {
        self.is_poison() || matches!(self, Self::Fails | Self::Hangs | Self::Stubborn)
    }

    pub fn is_poison(self) -> bool {
        matches!(self, Self::Balloons | Self::KillsRunner | Self::KillsHost)
    }
}

impl Work {
    pub fn of(job: &Job) -> Self {
        job.get("work").expect("every job says what it does")
    }

    /// The arguments have forms that re-encoding would change.
    pub fn job(self, number: u64, class: &str, queue: &str) -> Job {
        let is_retried = !self.behaviour.is_fatal() || self.behaviour.is_poison();
        let options = if is_retried { r#""retry":100"# } else { r#""retry":1"# };
        let options = if self.behaviour.is_poison() { r#""retry":false,"dead":false"# } else { options };
        let user = if self.tenant == 0 { String::new() } else { format!(r#","meta.user":"{}""#, self.tenant) };
        let work = serde_json::to_string(&self).unwrap();
        let text = format!(
            r#"{{"jid":"{number:024x}","class":"{class}","queue":"{queue}","args":{ARGS},"work":{work},{options}{user}}}"#
        );
        Job::parse(text.as_bytes()).unwrap()
    }
}

/// What a runner pushes to continue the job.
pub fn continuation(job: &Job) -> Job {
    job.edit().set("posse_started", true).set(CONTINUES, true).remove("posse_crash").finish()
}

pub fn is_continuation(job: &Job) -> bool {
    job.is_truthy(CONTINUES)
}

/// The job as a client stores it at this time. One that is scheduled is not `enqueued` yet.
pub fn stamped(job: &Job, now: Timestamp, is_enqueued: bool) -> Job {
    let edit = job.edit().set("created_at", now.as_secs_f64());
    if is_enqueued { edit.set("enqueued_at", now.as_secs_f64()) } else { edit }.finish()
}

pub const ARGS: &str = r#"[100000000000000000001,1.0,{},[],"\u00e9/"]"#;
