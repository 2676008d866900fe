//! The last step of a stop: held-back jobs go back to where Sidekiq looks for them, unless another daemon works them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_job::Timestamp;
use posse_protocol::beat::Awaits;
use posse_store::{Error, Overview, Store};
use tokio::time::{timeout, timeout_at};

/// Returning jobs gets this long, even if running jobs have used the whole shutdown timeout.
const LEAST_TIME: Duration = Duration::from_secs(2);
/// How long Redis has to say which jobs are held back.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
const MOST_QUEUES_NAMED: usize = 20;

/// This daemon's own pools must have left. Each step is atomic, so nothing is lost if the deadline cuts it short.
pub(crate) async fn run(settings: &Settings, deadline: Instant) {
    let mut store = Store::new(settings.redis.clone());
    let Some(before) = survey(&mut store, settings).await else { return };
    let abandoned = abandoned_queues(&before);
    if abandoned.is_empty() {
        return;
    }

    let release = store.release_unpaused(&settings.router.catalog, |list, _| abandoned.contains(&list.queue));
    match timeout_at(deadline.max(Instant::now() + LEAST_TIME).into(), release).await {
        Ok(Ok(0)) => {}
        Ok(Ok(count)) => tracing::info!(count, "returned {count} held-back jobs to their queues"),
        Ok(Err(error)) => tracing::warn!("some held-back jobs cannot be returned to their queues: {error}"),
        Err(_) => {
            tracing::warn!("the shutdown timeout has passed before every held-back job was returned to its queue")
        }
    }
    // A request that was cut short may yet be answered on the first connection.
    if let Some(after) = survey(&mut store.another(), settings).await {
        name_what_is_left(&after, &abandoned);
    }
}

async fn survey(store: &mut Store, settings: &Settings) -> Option<Overview> {
    let overview = timeout(SURVEY_TIMEOUT, store.overview(BTreeSet::new(), &settings.router.catalog)).await;
    let overview = overview.unwrap_or_else(|_| Err(Error::Unavailable("it does not answer".into())));
    let warn = |error: &Error| {
        tracing::warn!(
            "any held-back jobs wait for the next daemon or `posse release`, as Redis cannot be asked: {error}"
        )
    };
    overview.inspect_err(warn).ok()
}

/// The queues that have held-back jobs, and no pool that would take them.
fn abandoned_queues(overview: &Overview) -> BTreeSet<QueueName> {
    let pools = overview.processes.iter().filter(|process| process.is_posse());
    let worked = pools.filter(|pool| pool.is_taking_jobs(Timestamp::now())).flat_map(|pool| &pool.queues);
    let worked = BTreeSet::from_iter(worked);
    let queues = overview.queues.iter().filter(|queue| queue.waiting > 0 && !worked.contains(&queue.name));
    queues.map(|queue| queue.name.clone()).collect()
}

fn name_what_is_left(overview: &Overview, abandoned: &BTreeSet<QueueName>) {
    let queues = overview.queues.iter().filter(|queue| queue.waiting > 0 && abandoned.contains(&queue.name));
    for queue in queues.take(MOST_QUEUES_NAMED) {
        let is_of_lost_pool = |job: &&posse_store::Waiting| job.awaits == Awaits::Recovery && job.queue == queue.name;
        let (paused, lost) = (queue.waiting_paused, overview.in_pools.iter().filter(is_of_lost_pool).count());
        let others = queue.waiting.saturating_sub(paused + lost);
        let parts = [(paused, "paused"), (lost, "held by a daemon that was killed"), (others, "not yet returned")];
        let parts = parts.iter().filter(|(count, _)| *count > 0).map(|(count, why)| format!("{count} {why}"));
        tracing::warn!(
            queue = &*queue.name,
            count = queue.waiting,
            "Sidekiq cannot see some jobs of the queue {} ({}); they wait for the next daemon or `posse release`",
            queue.name,
            Vec::from_iter(parts).join(", ")
        );
    }
}
