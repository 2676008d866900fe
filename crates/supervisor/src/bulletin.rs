//! Keeps the daemon's [`Condition`] in Redis, where `posse status` and the dashboard read it from any host.

use std::time::Duration;

use posse_config::Redis;
use posse_protocol::condition::Condition;
use posse_store::{Error, Store};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

const RENEWAL: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(1);
/// How long a daemon that is exiting waits for its record to be removed. The record expires otherwise.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Bulletin {
    /// The Redis is unknown until a pool has loaded the app.
    news: watch::Sender<(Option<Redis>, Condition)>,
    writer: JoinHandle<()>,
}

impl Bulletin {
    pub fn start() -> Self {
        let (news, receiver) = watch::channel(Default::default());
        Self { news, writer: tokio::spawn(keep(receiver)) }
    }

    pub fn post(&self, redis: Option<Redis>, mut condition: Condition) {
        let failure = condition.last_reload.iter_mut().filter_map(|reload| reload.failure.as_mut());
        for text in failure.chain(condition.troubled_pools.iter_mut().filter_map(|pool| pool.last_crash.as_mut())) {
            // Further lines may quote the settings file, and an app's error may hold a password.
            *text = format!("{:.1000}", posse_log::redact(text.lines().next().unwrap_or_default()));
        }
        let news = (redis, condition);
        if *self.news.borrow() != news {
            self.news.send_replace(news);
        }
    }

    pub async fn withdraw(&mut self) {
        // The writer takes the end of its channel as the end of the daemon.
        self.news = watch::Sender::default();
        _ = timeout(WITHDRAWAL_TIMEOUT, &mut self.writer).await;
    }
}

/// A daemon that has nothing to say has no record, and asks nothing of Redis.
async fn keep(mut news: watch::Receiver<(Option<Redis>, Condition)>) {
    let name = format!("{}:{}", posse_pool::hostname(), std::process::id());
    let mut written_to: Option<Store> = None;
    loop {
        let (redis, condition) = news.borrow_and_update().clone();
        let redis = redis.filter(|_| condition != Condition::default());
        let wait = match write(&mut written_to, redis, &name, condition).await {
            Ok(()) => RENEWAL,
            Err(error) => {
                tracing::debug!("the daemon's condition cannot be stored: {error}");
                if matches!(error, Error::Unavailable(_)) { RETRY } else { RENEWAL }
            }
        };
        if let Ok(Err(_)) = timeout(wait, news.changed()).await {
            _ = write(&mut written_to, None, &name, Condition::default()).await;
            return;
        }
    }
}

/// Moves the record to this Redis, or with `None` removes it.
async fn write(
    written_to: &mut Option<Store>,
    redis: Option<Redis>,
    name: &str,
    condition: Condition,
) -> Result<(), Error> {
    if let Some(mut old) = written_to.take_if(|old| Some(old.redis()) != redis.as_ref()) {
        // If this fails, the record expires.
        _ = old.forget_daemon(name).await;
    }
    let Some(redis) = redis else { return Ok(()) };
    let is_first = written_to.is_none();
    let store = written_to.get_or_insert_with(|| Store::new(redis));
    store.record_daemon(name, condition).await?;
    if is_first { store.forget_killed_daemons().await } else { Ok(()) }
}
