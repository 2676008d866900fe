//! Enqueuing: routing, context, the size limiter, and the push.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use posse_config::Settings;
use posse_job::limiter::Oversize;
use posse_job::{Jid, Job, NewJob, TimeUnit, Timestamp, due};
use posse_protocol::hosted::JobClass;
use posse_protocol::{Moved, Put};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::cancel::CANCELLATION_LASTS;
use crate::one_move::Origin;
use crate::store::Store;
use crate::transfer::Transfer;

/// Jobs are pushed in atomic batches of at most this many.
const BATCH: usize = 200;
/// The app may move to another version of Sidekiq while a client lives.
const UNIT_LIFETIME: Duration = Duration::from_secs(60);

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

        let job = if job.is_truthy("jid") { job } else { job.edit().set("jid", Jid::random().to_string()).finish() };
        let receipt =
            Enqueued { jid: job.jid().into_owned(), queue: job.queue().to_string(), oversize, duplicate_of: None };
        Ok(Self { shard, job, receipt })
    }

    pub fn job(&self) -> &Job {
        &self.job
    }

    pub fn put(&self, unit: TimeUnit) -> Put {
        let now = Timestamp::now();
        Put::push(due::prepare(&self.job, now, unit), now)
    }
}

/// Clones share their connections.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    settings: Settings,
    stores: BTreeMap<String, Mutex<Shard>>,
}

struct Shard {
    store: Store,
    /// When the store's time unit was last read.
    asked_at: Option<Instant>,
}

impl Shard {
    async fn refresh(&mut self) -> Result<(), crate::Error> {
        if self.asked_at.is_none_or(|at| at.elapsed() > UNIT_LIFETIME) {
            self.store.time_unit = self.store.apps_time_unit().await?;
            self.asked_at = Some(Instant::now());
        }
        Ok(())
    }

    async fn push(&mut self, jobs: &[Prepared]) -> Result<Vec<Moved>, crate::Error> {
        self.refresh().await?;
        let transfer = |job: &Prepared| Transfer { from: Origin::New, to: job.put(self.store.time_unit) };
        self.store.transfer(&Vec::from_iter(jobs.iter().map(transfer))).await
    }
}

pub(crate) fn failed(store: &Store, error: &crate::Error) -> EnqueueError {
    EnqueueError::Redis(format!("{}: {error}", store.redis()))
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        let shard =
            |redis: &posse_config::Redis| Mutex::new(Shard { store: Store::new(redis.clone()), asked_at: None });
        let stores = settings.shards.iter().map(|(name, redis)| (name.clone(), shard(redis))).collect();
        Self(Arc::new(Shared { settings, stores }))
    }

    pub fn prepare(&self, job: NewJob) -> Result<Prepared, EnqueueError> {
        Prepared::new(&self.0.settings, job)
    }

    /// What the pools of the class's shard have recorded of it.
    pub async fn job_class(&self, name: &str) -> Result<Option<JobClass>, EnqueueError> {
        let shard = self.0.settings.router.route(name).shard.unwrap_or_else(|| Settings::MAIN_SHARD.into());
        let Some(shard) = self.0.stores.get(&shard) else { return Ok(None) };
        let store = &mut shard.lock().await.store;
        match store.job_class(name).await {
            Err(crate::Error::Refused(_)) => Ok(None),
            found => found.map_err(|error| failed(store, &error)),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// That of the Redis which has the batches.
    pub(crate) async fn main_store(&self) -> Result<MappedMutexGuard<'_, Store>, EnqueueError> {
        let missing = || EnqueueError::Route("there is no main Redis".into());
        let mut shard = self.0.stores.get(Settings::MAIN_SHARD).ok_or_else(missing)?.lock().await;
        shard.refresh().await.map_err(|error| failed(&shard.store, &error))?;
        Ok(MutexGuard::map(shard, |shard| &mut shard.store))
    }

    /// Asks on every shard, since a jid does not say which has the job.
    pub async fn cancel(&self, jid: &str) -> Result<(), EnqueueError> {
        for shard in self.0.stores.values() {
            let store = &mut shard.lock().await.store;
            store.ask_to_cancel(&[jid.into()], CANCELLATION_LASTS).await.map_err(|error| failed(store, &error))?;
        }
        Ok(())
    }

    /// Pushes the jobs in order.
    pub async fn push(&self, mut jobs: Vec<Prepared>) -> Result<Vec<Enqueued>, EnqueueError> {
        for batch in jobs.chunk_by_mut(|a, b| a.shard == b.shard).flat_map(|run| run.chunks_mut(BATCH)) {
            let Some(shard) = self.0.stores.get(&batch[0].shard) else { continue };
            let mut shard = shard.lock().await;
            let results = shard.push(batch).await;
            let store = &shard.store;
            let results = results.map_err(|error| failed(store, &error))?;
            for (Prepared { receipt, .. }, moved) in batch.iter_mut().zip(results) {
                match moved {
                    Moved::Blocked(cause) => return Err(failed(store, &crate::error::from_refusal(&cause))),
                    Moved::BrokenQueue(_) => {
                        return Err(EnqueueError::Route(format!(
                            "the key of the queue {} is not a list",
                            receipt.queue
                        )));
                    }
                    Moved::Duplicate(twin) => receipt.duplicate_of = Some(twin),
                    Moved::Done | Moved::Gone => {}
                }
            }
        }
        Ok(jobs.into_iter().map(|job| job.receipt).collect())
    }
}
