//! Everything that can happen to a pool, apart from its timer and its runners' reports.

use posse_job::{Job, compression::InflateError};
use posse_store::{Controls, Exchange, JobId, Source, Traded};
use tokio::sync::mpsc;

use crate::control::Command;

pub(crate) enum Event {
    /// From the supervisor, a signal or the Web UI.
    Command(Command),
    /// Redis has answered an exchange.
    Traded(Box<(Exchange, Traded)>),
    /// These have changed, most likely by a push.
    Pushed(Vec<Source>),
    /// These queues have jobs, or had a moment ago.
    Found(Vec<posse_catalog::QueueName>),
    /// Another pool is busy, so this one must not stand by.
    Summoned,
    Controls(Box<Controls>),
    /// Some jobs are due, and must pass through the app's client middleware.
    Due,
    Inflated(JobId, Result<Job, InflateError>),
    /// This many jobs of another pool, which had stopped, are back in their queues.
    Recovered(u64),
    /// The supervisor is gone.
    Orphaned,
    /// The lease lapsed, and the pool's jobs are no longer its own.
    Revoked,
}

/// Unbounded, but each source has few events under way at a time.
pub(crate) type Events = mpsc::UnboundedSender<Event>;
