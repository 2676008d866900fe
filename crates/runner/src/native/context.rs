//! What a Rust worker knows of its job, and can do besides return.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::{Arc, Mutex, PoisonError};

use posse_config::Level;
use posse_job::unique::Dropped;
use posse_job::{Job, NewJob, batch, json_text};
use posse_protocol::JobId;
use posse_protocol::runner::{Event, Fields};
use posse_store::{Batch, BatchError, BatchStatus, Client, EnqueueError, Enqueued, NewBatch};

use super::shared::{Shared, Wishes};

/// The running job.
pub struct Context {
    runner: Arc<Shared>,
    id: JobId,
    queue: String,
    pub(super) job: Job,
    fields: Mutex<Option<Fields>>,
}

/// The error of a job that stopped early because it was [cancelled](Context::is_cancelled).
///
/// At a shutdown the job goes back to the front of its queue, and no retry is used.
#[derive(Debug, thiserror::Error)]
#[error("the job was cancelled")]
pub struct Cancelled;

impl Context {
    pub(super) fn new(runner: Arc<Shared>, id: JobId, queue: String, job: Job) -> Self {
        Self { runner, id, queue, job, fields: Mutex::new(None) }
    }

    pub(super) fn into_fields(self) -> Option<Fields> {
        self.fields.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// The job's id, which stays the same through its retries.
    pub fn jid(&self) -> Cow<'_, str> {
        self.job.jid()
    }

    /// The class that the job names.
    pub fn class(&self) -> Cow<'_, str> {
        self.job.class()
    }

    /// The queue that it was taken from.
    pub fn queue(&self) -> &str {
        &self.queue
    }

    /// 1 at first, and one more after each failure.
    pub fn attempt(&self) -> u32 {
        self.job.get::<u32>("retry_count").map_or(1, |count| count.saturating_add(2))
    }

    /// The id that ties it to the request which caused it.
    pub fn correlation_id(&self) -> Option<Cow<'_, str>> {
        self.job.text("correlation_id")
    }

    /// The text of its `meta.<name>`.
    pub fn meta(&self, name: &str) -> Option<Cow<'_, str>> {
        self.job.raw(&format!("meta.{name}")).map(|raw| json_text(raw).unwrap_or(raw.into()))
    }

    /// Writes a log line that carries the job's context.
    pub fn log(&self, message: impl Display) {
        self.runner.say(&Event::Logged {
            id: Some(self.id),
            level: Level::Info,
            message: message.to_string(),
            fields: Box::default(),
            stream: None,
        });
    }

    /// Adds `extra.<class>.<name>` to the job's last log line.
    pub fn log_extra(&self, name: &str, value: impl Into<serde_json::Value>) {
        let name = format!("extra.{}.{name}", posse_catalog::snake_case(&self.class()));
        self.fields.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_default().insert(name, value.into());
    }

    /// Whether the daemon is stopping, or the job is cancelled or past its time limit. If so, it should soon return [`Cancelled`].
    pub fn is_cancelled(&self) -> bool {
        let wishes = self.runner.wishes.borrow();
        wishes.is_stopping || wishes.overdue.contains(&self.id)
    }

    /// Waits until the job is [cancelled](Self::is_cancelled).
    pub async fn cancelled(&self) -> Cancelled {
        self.wait_for(|wishes| wishes.is_stopping).await;
        Cancelled
    }

    /// Waits until the job has no time left at all.
    pub(super) async fn cut_short(&self) {
        self.wait_for(|wishes| wishes.is_interrupting).await;
    }

    async fn wait_for(&self, is_wished: impl Fn(&Wishes) -> bool) {
        _ = self
            .runner
            .wishes
            .subscribe()
            .wait_for(|wishes| is_wished(wishes) || wishes.overdue.contains(&self.id))
            .await;
    }

    /// Enqueues a job that inherits this one's context, and follows the daemon's routing rules.
    pub async fn enqueue(&self, job: NewJob) -> Result<Enqueued, EnqueueError> {
        let client = self.client();
        let prepared = client.prepare(job.child_of(&self.job))?;
        let job = prepared.job().clone();
        let enqueued = client.push(vec![prepared]).await?.swap_remove(0);
        if let Some(twin) = &enqueued.duplicate_of {
            self.runner.say(&Event::Deduplicated(Box::new(Dropped::new(&job, twin))));
        }
        Ok(enqueued)
    }

    /// Asks that another job be cancelled, wherever it is.
    pub async fn cancel(&self, jid: &str) -> Result<(), EnqueueError> {
        self.client().cancel(jid).await
    }

    /// The id of the batch that this job is in.
    pub fn bid(&self) -> Option<Cow<'_, str>> {
        self.job.text(batch::KEY)
    }

    /// The id of the batch that this job is a callback of.
    pub fn callback_of(&self) -> Option<Cow<'_, str>> {
        self.job.text(batch::CALLBACK_KEY)
    }

    /// This job's own batch, to add jobs or a child to. A callback is in the parent of its batch.
    pub fn batch(&self) -> Option<Batch> {
        Some(self.client().reopen_batch(&self.bid()?, Some(&self.job)))
    }

    /// Begins a batch that is part of no other. Its jobs inherit this one's context.
    pub fn new_batch(&self, new: NewBatch) -> Result<Batch, BatchError> {
        self.client().begin_batch(new, None, Some(&self.job))
    }

    /// How far a batch has come.
    pub async fn batch_status(&self, bid: &str) -> Result<BatchStatus, BatchError> {
        self.client().batch_status(bid).await
    }

    /// False if this job's batch has been invalidated or cancelled, or is part of one that has.
    pub async fn is_valid_within_batch(&self) -> Result<bool, BatchError> {
        let Some(bid) = self.bid() else { return Ok(true) };
        self.client().is_valid_batch(&bid).await
    }

    fn client(&self) -> &Client {
        let settings = self.runner.settings.get().expect("jobs come after the settings");
        self.runner.client.get_or_init(|| Client::new((**settings).clone()))
    }
}
