//! What a Sidekiq job is, and every decision about one that needs no I/O.
//!
//! - [`Job`] reads and edits a payload without disturbing the bytes it does not touch.
//! - [`compression`] is GitLab's format for large arguments.
//! - [`NewJob`] is a job to enqueue, with its context, and [`limiter`] limits its size.
//! - [`retry`] decides what becomes of a job that failed.
//! - [`due`] prepares a scheduled or retrying job for its queue.
//! - [`suspect`] keeps the record of a job that was running when its process died.
//! - [`key`] finds the tenant that a job belongs to.
//! - [`unique`] marks a job for deduplication.
//! - [`expiry`] says when a job is too old to start, and [`batch`] what it means to its batch.

pub mod batch;
pub mod compression;
pub mod due;
pub mod expiry;
pub mod key;
pub mod limiter;
mod new;
mod payload;
pub mod report;
pub mod retry;
pub mod suspect;
mod time;
pub mod unique;

pub use new::{InvalidJob, NewJob};
pub use payload::{Changes, Edit, Jid, Job, MAX_NESTING, Unreadable, json_text};
pub use time::{TimeUnit, Timestamp};

/// As Sidekiq writes a thread's id.
pub fn tid(number: u64) -> String {
    let rests = std::iter::successors(Some(number), |rest| Some(rest / 36).filter(|rest| *rest > 0));
    let digits: Vec<_> = rests.filter_map(|rest| char::from_digit((rest % 36) as u32, 36)).collect();
    digits.into_iter().rev().collect()
}
