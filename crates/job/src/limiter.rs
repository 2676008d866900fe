//! GitLab's size limiter, which compresses or refuses large jobs as they are enqueued.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Job, compression};

/// GitLab's background migrations are never compressed or refused.
const EXEMPT: [&str; 6] = [
    "BackgroundMigrationWorker",
    "BackgroundMigration::CiDatabaseWorker",
    "Database::BatchedBackgroundMigrationWorker",
    "Database::BatchedBackgroundMigration::CiDatabaseWorker",
    "Database::BatchedBackgroundMigration::SecDatabaseWorker",
    "RedisMigrationWorker",
];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    /// Nothing is compressed, and a job over the limit is only reported.
    Track,
    /// A job at the threshold is compressed, and one that is still over the limit is refused.
    Compress,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SizeLimiter {
    pub mode: Mode,
    /// In bytes of the arguments' JSON.
    pub threshold: usize,
    /// In bytes as stored; 0 is no limit.
    pub limit: usize,
}

/// A job whose arguments are over the size limit.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{class} job exceeds payload size limit: its arguments are {original} bytes{}, and the limit is {limit}",
    if .stored == .original { String::new() } else { format!(", or {} compressed", .stored) })]
#[non_exhaustive]
pub struct Oversize {
    pub class: String,
    pub original: usize,
    pub stored: usize,
    pub limit: usize,
}

impl Default for SizeLimiter {
    fn default() -> Self {
        Self { mode: Mode::Compress, threshold: 100_000, limit: 0 }
    }
}

impl SizeLimiter {
    /// The job to enqueue, with a report if it is over the limit but tolerated.
    pub fn apply(&self, job: Job, big_payload: bool) -> Result<(Job, Option<Oversize>), Oversize> {
        if job.raw("size_limiter").is_some() || EXEMPT.contains(&&*job.class()) {
            return Ok((job, None));
        }
        let original = job.args().len();
        let compresses = self.mode == Mode::Compress && original >= self.threshold && !compression::is_compressed(&job);
        let job = if compresses { compression::compress(&job) } else { job };
        // GitLab measures the base64 alone, without the brackets and quotes round it.
        let stored = if compresses { job.args().len() - 4 } else { original };
        let is_over = self.limit > 0 && stored > self.limit && !big_payload;
        match (
            is_over.then(|| Oversize { class: job.class().into_owned(), original, stored, limit: self.limit }),
            self.mode,
        ) {
            (Some(oversize), Mode::Compress) => Err(oversize),
            (oversize, _) => {
                Ok((job.edit().set("size_limiter", if is_over { "tracked" } else { "validated" }).finish(), oversize))
            }
        }
    }
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Track, Self::Compress]
            .into_iter()
            .find(|mode| mode.to_string() == text)
            .ok_or("expected track or compress")
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Track { "track" } else { "compress" })
    }
}
