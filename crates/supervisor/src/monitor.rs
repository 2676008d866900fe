//! The supervisor's own view of Redis, for metrics and for noticing queues that nobody works.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use posse_catalog::{Catalog, QueueName};
use posse_config::Redis;
use posse_store::{Overview, Runnable, Store};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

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
}

impl Monitor {
    pub fn aim(&self, redis: &Redis) {
        self.redis.send_replace(Some(redis.clone()));
    }

    pub fn redis(&self) -> Option<Redis> {
        self.redis.borrow().clone()
    }

    /// `None` if Redis cannot be asked.
    pub async fn overview(&self) -> Option<Overview> {
        let redis = self.redis()?;
        let look = async {
            let mut store = self.store.lock().await;
            store.take_if(|store| *store.redis() != redis);
            store.get_or_insert_with(|| Store::new(redis)).overview(BTreeSet::new()).await.ok()
        };
        timeout(PATIENCE, look).await.ok()?
    }

    /// The same, with the jobs that could start now.
    pub async fn demand(&self, catalog: &Catalog) -> Option<(Overview, Runnable)> {
        let overview = self.overview().await?;
        let count = async { self.store.lock().await.as_mut()?.runnable(&overview, catalog).await.ok() };
        let runnable = timeout(PATIENCE, count).await.ok()??;
        Some((overview, runnable))
    }

    /// Warns of each queue once, and again if it has been well in between.
    pub async fn warn_of_unheard_queues(self) {
        let (mut suspected, mut reported) = (BTreeSet::<QueueName>::new(), BTreeSet::new());
        loop {
            if let Some(overview) = self.overview().await {
                let unheard: Vec<_> = overview.queues.iter().filter(|queue| queue.is_unheard()).collect();
                let confirmed = unheard.iter().filter(|queue| suspected.contains(&queue.name));
                for queue in confirmed.filter(|queue| !reported.contains(&queue.name)).take(20).collect::<Vec<_>>() {
                    tracing::warn!(queue = &*queue.name, count = queue.total(), "{}", queue.unheard_warning());
                    reported.insert(queue.name.clone());
                }
                suspected = unheard.iter().map(|queue| queue.name.clone()).collect();
                reported.retain(|name| suspected.contains(name));
            }
            sleep(if suspected.len() > reported.len() { SECOND_LOOK } else { INTERVAL }).await;
        }
    }
}
