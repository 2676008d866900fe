//! The supervisor's own view of Redis, for metrics, the history, and noticing queues that nobody works.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::{Redis, Settings};
use posse_job::Timestamp;
use posse_store::{Demands, Overview, Store, Work};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::give_back;

/// A scrape must not hang with Redis.
const PATIENCE: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_secs(15);
/// A queue is looked at again after this long before it is reported, in case its listener is just starting.
const SECOND_LOOK: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub(crate) struct Monitor {
    /// Unknown until a pool has loaded the app, which may choose it.
    redis: watch::Sender<Option<Redis>>,
    store: Arc<Mutex<Option<Store>>>,
    /// Those of the start, or of the last reload that succeeded.
    settings: watch::Sender<Option<Arc<Settings>>>,
    /// What the history has yet to hear.
    work: watch::Sender<Work>,
    /// Whether a reload is under way, during which a queue may rightly be without a pool for a while.
    expects_gaps: Arc<AtomicBool>,
}

impl Monitor {
    pub fn aim(&self, redis: &Redis) {
        self.redis.send_replace(Some(redis.clone()));
    }

    pub fn redis(&self) -> Option<Redis> {
        self.redis.borrow().clone()
    }

    pub fn follow(&self, settings: &Settings) {
        let is_reload = self.settings.send_replace(Some(Arc::new(settings.clone()))).is_some();
        self.work.send_modify(|work| work.reloads += u64::from(is_reload));
    }

    /// With the Redis that is in use. `None` until that is known.
    pub fn settings(&self) -> Option<Arc<Settings>> {
        let (redis, mut settings) = (self.redis()?, self.settings.borrow().clone()?);
        if settings.redis != redis {
            Arc::make_mut(&mut settings).redis = redis;
            self.settings.send_replace(Some(settings.clone()));
        }
        Some(settings)
    }

    pub fn expect_gaps(&self, expects_gaps: bool) {
        self.expects_gaps.store(expects_gaps, Ordering::Relaxed);
    }

    pub fn count(&self, more: &Work) {
        self.work.send_modify(|work| work.add(more));
    }

    /// Nothing depends on it, so a failure is ignored.
    pub async fn keep_backtrace(self, jid: String, frames: Vec<String>) {
        let keep = async { self.store.lock().await.as_mut()?.keep_backtrace(&jid, &frames).await.ok() };
        _ = timeout(PATIENCE, keep).await;
    }

    /// The same: a chart gets a gap.
    async fn record_history(&self, overview: &Overview) {
        let work = self.work.send_replace(Work::default());
        let record = async { self.store.lock().await.as_mut()?.record_history(&work, overview).await.ok() };
        _ = timeout(PATIENCE, record).await;
    }

    /// `None` if Redis cannot be asked.
    pub async fn overview(&self) -> Option<Overview> {
        let (redis, settings) = (self.redis()?, self.settings()?);
        let look = async {
            let mut store = self.store.lock().await;
            store.take_if(|store| *store.redis() != redis);
            store
                .get_or_insert_with(|| Store::new(redis))
                .overview(BTreeSet::new(), &settings.router.catalog)
                .await
                .ok()
        };
        timeout(PATIENCE, look).await.ok()?
    }

    /// The same, with the jobs that are running or could start now.
    pub async fn demand(&self) -> Option<(Overview, Demands)> {
        let (overview, catalog) = (self.overview().await?, &self.settings()?.router.catalog);
        let count = async { self.store.lock().await.as_mut()?.demands(&overview, catalog).await.ok() };
        let demands = timeout(PATIENCE, count).await.ok()??;
        Some((overview, demands))
    }

    /// Keeps the history. Warns of each unheard queue once, and again if it has been well in between.
    pub async fn watch(self) {
        let (mut suspected, mut reported) = (BTreeSet::<QueueName>::new(), BTreeSet::new());
        loop {
            if let Some(overview) = self.overview().await {
                self.record_history(&overview).await;
                if let Some(settings) = self.settings() {
                    give_back::stranded(&settings, &overview).await;
                }
                let is_settled = !self.expects_gaps.load(Ordering::Relaxed);
                let unheard: Vec<_> = overview.queues.iter().filter(|queue| is_settled && queue.is_unheard()).collect();
                let confirmed = unheard.iter().filter(|queue| suspected.contains(&queue.name));
                for queue in confirmed.filter(|queue| !reported.contains(&queue.name)).take(20).collect::<Vec<_>>() {
                    tracing::warn!(queue = &*queue.name, count = queue.total(), "{}", queue.unheard_warning());
                    reported.insert(queue.name.clone());
                }
                suspected = unheard.iter().map(|queue| queue.name.clone()).collect();
                reported.retain(|name| suspected.contains(name));
            }
            // Each step of the history is written just as it ends.
            let step_left =
                INTERVAL - Duration::from_micros(Timestamp::now().as_micros() % INTERVAL.as_micros() as u64);
            let wait = if suspected.len() > reported.len() { SECOND_LOOK } else { step_left };
            sleep(if self.redis().is_some() { wait } else { Duration::from_secs(1) }).await;
        }
    }
}
