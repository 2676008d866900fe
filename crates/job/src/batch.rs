//! A job's part in a batch.

use serde::Serialize;

use crate::Job;

/// The key of a member's payload that names its batch.
pub const KEY: &str = "bid";
/// The key of a callback's payload that names the batch whose event it is.
pub const CALLBACK_KEY: &str = "posse_callback_of";
const MAX_ID_BYTES: usize = 200;

/// What has become of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Succeeded,
    Retrying,
    Dead,
    /// Or deleted, or discarded.
    Cancelled,
    /// It counts as a success.
    Expired,
    /// It is in a queue again, so it is not dead.
    Requeued,
    /// It is as if it had never been added.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Tally {
    pub bid: String,
    pub jid: String,
    pub progress: Progress,
}

impl Tally {
    /// `None` if the job names no batch.
    pub fn of(job: &Job, progress: Progress) -> Option<Self> {
        let bid = job.text(KEY).filter(|bid| bid.len() <= MAX_ID_BYTES)?;
        Some(Self { bid: bid.into_owned(), jid: job.jid().into_owned(), progress })
    }
}

/// When a batch's callback is enqueued. Each happens at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum BatchEvent {
    /// Every job has run once, or will never run.
    Complete,
    /// Every job has succeeded or expired.
    Success,
    /// A job has died, for the first time.
    Death,
    /// Every job has succeeded, died or expired, or has been cancelled or deleted.
    Finish,
}

impl BatchEvent {
    /// Its name in Ruby and in Redis.
    pub fn name(self) -> &'static str {
        ["complete", "success", "death", "finish"][self as usize]
    }
}
