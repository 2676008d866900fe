//! What an operator can see and do. Each is here once, for the command line and the dashboard alike.
//!
//! An [`Admin`] has a method for each. It prints nothing: results are returned, and a [`Watcher`] hears the rest.

mod batches;
mod cancel;
mod change;
mod classes;
mod failures;
mod filter;
mod jobs;
mod keys;
mod limit;
mod pause;
mod processes;
mod schedule;
pub mod status;
mod warnings;
mod words;

use std::collections::BTreeSet;

pub use cancel::Cancelled;
pub use change::{Action, Matches};
pub use classes::Class;
pub use failures::FailureGroup;
pub use filter::Filter;
pub use keys::KeyPaths;
pub use limit::Limiting;
pub use pause::{Pausing, Resuming};
use posse_catalog::QueueName;
use posse_config::Settings;
use posse_store::{Overview, Store};
pub use processes::Signal;
pub use schedule::Recurrence;
pub use words::{brief, counted, grouped};

pub struct Admin<'a> {
    pub store: &'a mut Store,
    pub settings: &'a Settings,
    pub watcher: &'a dyn Watcher,
}

impl Admin<'_> {
    /// It covers these queues beside those that are in use.
    async fn overview(&mut self, queues: BTreeSet<QueueName>) -> Result<Overview, Error> {
        Ok(self.store.overview(queues, &self.settings.router.catalog).await?)
    }
}

/// Whoever is waiting for a result.
pub trait Watcher: Sync {
    /// Something that may be a mistake, and stops nothing.
    fn warn(&self, text: String);

    /// Something that is merely good to know.
    fn remark(&self, _text: String) {}

    /// A stretch of work begins, on about this many jobs. It lasts until the next, or until [`end`](Self::end).
    fn begin(&self, _doing: &'static str, _jobs: usize) {}

    /// One more job is done.
    fn step(&self) {}

    fn end(&self) {}

    /// Whether to stop at the next safe point.
    fn is_interrupted(&self) -> bool {
        false
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Redis(#[from] posse_store::Error),
    /// The request makes no sense, for this reason.
    #[error("{0}")]
    Invalid(String),
    /// There is no such thing.
    #[error("{0}")]
    Missing(String),
}

fn invalid<T>(reason: impl Into<String>) -> Result<T, Error> {
    Err(Error::Invalid(reason.into()))
}
