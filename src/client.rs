//! The public face of the enqueuing client.

use std::fmt;
use std::path::PathBuf;

use posse_config::Flags;

use crate::{Batch, BatchError, BatchStatus, EnqueueError, Enqueued, NewBatch, NewJob};

/// Enqueues jobs that Posse and Sidekiq both run, following the routing rules and the size limiter.
///
/// It connects when it is first used, and again after any failure. Clones share their connections. Its futures need a
/// Tokio runtime.
#[derive(Clone)]
pub struct Client(pub(crate) posse_store::Client);

/// Finds a [`Client`]'s settings as the command line does: what is set here, then the environment, then the file.
#[derive(Default)]
#[must_use]
pub struct ClientBuilder(Flags);

/// Why the settings cannot be used.
#[derive(Debug)]
pub struct SettingsError(posse_config::Error);

impl Client {
    /// Starts from the environment: `REDIS_URL`, `POSSE_CONFIG` and `./all_queues.yml`.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// Enqueues one job.
    pub async fn enqueue(&self, job: NewJob) -> Result<Enqueued, EnqueueError> {
        Ok(self.enqueue_all([job]).await?.swap_remove(0))
    }

    /// Enqueues jobs in order, each with its own context. If any is invalid or too large, none is enqueued.
    pub async fn enqueue_all(&self, jobs: impl IntoIterator<Item = NewJob>) -> Result<Vec<Enqueued>, EnqueueError> {
        let prepared = jobs.into_iter().map(|job| self.0.prepare(job)).collect::<Result<_, _>>()?;
        self.0.push(prepared).await
    }

    /// Asks that a job be cancelled, and does not wait. If it is running it is stopped; otherwise it is dropped when
    /// its turn comes, within the next 30 days.
    pub async fn cancel(&self, jid: &str) -> Result<(), EnqueueError> {
        self.0.cancel(jid).await
    }

    /// Begins a batch.
    pub fn new_batch(&self, new: NewBatch) -> Result<Batch, BatchError> {
        self.0.begin_batch(new, None, None)
    }

    /// A batch that has not finished, to add jobs or a child to.
    pub fn batch(&self, bid: &str) -> Batch {
        self.0.reopen_batch(bid, None)
    }

    /// How far a batch has come.
    pub async fn batch_status(&self, bid: &str) -> Result<BatchStatus, BatchError> {
        self.0.batch_status(bid).await
    }

    /// Tells the jobs of a batch, and of its children, that they need do nothing. They still start, and must ask.
    pub async fn invalidate_batch(&self, bid: &str) -> Result<(), BatchError> {
        self.0.invalidate_batch(bid).await
    }
}

impl ClientBuilder {
    /// Reads a settings file, as `--config` does.
    pub fn config(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.app.config = Some(path.into());
        self
    }

    /// Adds a catalogue, as `--catalog` does.
    pub fn catalog(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.app.catalog.push(path.into());
        self
    }

    /// Uses this Redis, as `--redis-url` does.
    pub fn redis_url(mut self, url: impl Into<String>) -> Self {
        self.0.redis.redis_url = Some(url.into());
        self
    }

    /// Reads the settings. It does not connect.
    pub fn build(self) -> Result<Client, SettingsError> {
        let resolved = posse_config::resolve(self.0, &posse_config::variables()).map_err(SettingsError)?;
        Ok(Client(posse_store::Client::new(resolved.settings)))
    }
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for SettingsError {}
