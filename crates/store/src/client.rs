//! Enqueuing: routing, context, the size limiter, and the push.

use std::{collections::BTreeMap, sync::Arc};

use posse_config::Settings;
use posse_job::limiter::Oversize;
use posse_job::{Job, NewJob, Timestamp, due};
use posse_protocol::{Moved, Put};
use tokio::sync::Mutex;

use crate::store::Store;
use crate::transfer::{Origin, Transfer};

/// Jobs are pushed in atomic batches of at most this many.
const BATCH: usize = 200;

/// Why a job was not enqueued.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EnqueueError {
    /// The job is malformed.
    #[error(transparent)]
    Invalid(#[from] posse_job::InvalidJob),
    /// The size limiter refused it.
    #[error(transparent)]
    TooLarge(#[from] Oversize),
    /// Its route cannot be followed.
    #[error("{0}")]
    Route(String),
    /// Redis did not confirm the push, which may or may not have happened.
    #[error("{0}")]
    Redis(String),
}

/// A job that has been enqueued.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Enqueued {
    /// The job's id.
    pub jid: String,
    /// The queue that it is in, or will join when it is due.
    pub queue: String,
    /// Set if the job is over the size limit, which `track` mode allows.
    pub oversize: Option<Oversize>,
    /// Set if the job was dropped, to the jid of the twin that stands in for it.
    pub duplicate_of: Option<String>,
}

/// A job that is ready for Redis.
pub struct Prepared {
    shard: String,
    job: Job,
    put: Put,
    receipt: Enqueued,
}

impl Prepared {
    /// Does all that needs no Redis, so that a batch can be refused before any of it is pushed.
    pub fn new(settings: &Settings, job: NewJob) -> Result<Self, EnqueueError> {
        let job: Job = NewJob::try_from(job.into_job())?.into_job();
        let class = job.class();
        let route = settings.router.route(&class);
        let shard = route.shard.unwrap_or_else(|| Settings::MAIN_SHARD.into());
        if !settings.shards.contains_key(&shard) {
            return Err(EnqueueError::Route(format!(
                "{class} is routed to the shard {shard:?}; define it in posse['redis_shards']"
            )));
        }

        let mut edit = job.edit();
        if job.raw("queue").is_none() {
            edit = edit.set("queue", &*route.queue);
        }
        if shard != Settings::MAIN_SHARD {
            edit = edit.set("store", shard.as_str());
        }
        // As in GitLab, a worker that no team owns keeps its caller's category.
        let category = settings.router.catalog.find(&class).and_then(|entry| entry.feature_category.as_deref());
        if let Some(category) = category.filter(|category| *category != "not_owned") {
            edit = edit.set("meta.feature_category", category);
        }
        if let Some(at) = job.time("at").filter(|at| *at > Timestamp::now()) {
            edit = edit.set_time("scheduled_at", at);
        }
        let options = settings.workers.get(&*class);
        let job =
            options.and_then(|options| options.deduplicate).into_iter().fold(edit.finish(), |job, how| how.mark(&job));
        let (job, oversize) = settings.size_limiter.apply(job, options.is_some_and(|options| options.big_payload))?;

        let push = due::prepare(&job, Timestamp::now());
        let (due::Push::Now(_, job) | due::Push::At(_, job)) = &push;
        let receipt =
            Enqueued { jid: job.jid().into_owned(), queue: job.queue().to_string(), oversize, duplicate_of: None };
        Ok(Self { shard, job: job.clone(), put: Put::push(push, Timestamp::now()), receipt })
    }

    pub fn job(&self) -> &Job {
        &self.job
    }

    pub fn into_put(self) -> Put {
        self.put
    }
}

/// Clones share their connections.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    settings: Settings,
    stores: BTreeMap<String, Mutex<Store>>,
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        let stores =
            settings.shards.iter().map(|(name, redis)| (name.clone(), Store::new(redis.clone()).into())).collect();
        Self(Arc::new(Shared { settings, stores }))
    }

    pub fn prepare(&self, job: NewJob) -> Result<Prepared, EnqueueError> {
        Prepared::new(&self.0.settings, job)
    }

    /// Pushes the jobs in order.
    pub async fn push(&self, mut jobs: Vec<Prepared>) -> Result<Vec<Enqueued>, EnqueueError> {
        for batch in jobs.chunk_by_mut(|a, b| a.shard == b.shard).flat_map(|run| run.chunks_mut(BATCH)) {
            let Some(store) = self.0.stores.get(&batch[0].shard) else { continue };
            let mut store = store.lock().await;
            let transfers: Vec<_> =
                batch.iter().map(|job| Transfer { from: Origin::New, to: job.put.clone() }).collect();
            let results = store
                .transfer(&transfers)
                .await
                .map_err(|error| EnqueueError::Redis(format!("{}: {error}", store.redis())))?;
            for (Prepared { receipt, .. }, moved) in batch.iter_mut().zip(results) {
                match moved {
                    Moved::Blocked(cause) => {
                        return Err(match crate::error::from_refusal(&cause) {
                            crate::Error::Refused(_) if cause.contains("WRONGTYPE") => {
                                EnqueueError::Route(format!("the key of the queue {} is not a list", receipt.queue))
                            }
                            error => EnqueueError::Redis(format!("{}: {error}", store.redis())),
                        });
                    }
                    Moved::Duplicate(twin) => receipt.duplicate_of = Some(twin),
                    Moved::Done | Moved::Gone => {}
                }
            }
        }
        Ok(jobs.into_iter().map(|job| job.receipt).collect())
    }
}
