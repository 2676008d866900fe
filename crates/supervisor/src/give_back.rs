//! Held-back jobs go back to where Sidekiq looks for them once no daemon works their queue.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_job::Timestamp;
use posse_protocol::Waitlist;
use posse_protocol::beat::Awaits;
use posse_store::{Error, Overview, Process, Returned, Store};
use tokio::time::{sleep, timeout, timeout_at};

/// Returning jobs gets this long, even if running jobs have used the whole shutdown timeout.
const LEAST_TIME: Duration = Duration::from_secs(2);
/// How long Redis has to say which jobs are held back.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long other pools have to show that they are alive. They beat within half a second of a change to the controls,
/// and those of earlier releases every 5 seconds, for which a stop waits only while its timeout lasts.
const LEAST_BEAT_WAIT: Duration = Duration::from_secs(2);
const LONGEST_BEAT_WAIT: Duration = Duration::from_secs(7);
const BEAT_POLL: Duration = Duration::from_millis(100);
const MOST_QUEUES_NAMED: usize = 20;

/// The last step of a stop. This daemon's own pools must have left.
pub(crate) async fn run(settings: &Settings, deadline: Instant) {
    let mut store = Store::new(settings.redis.clone());
    let Some(before) = survey(&mut store, settings).await else { return };
    let beats_by = deadline.clamp(Instant::now() + LEAST_BEAT_WAIT, Instant::now() + LONGEST_BEAT_WAIT);
    let abandoned = abandoned_queues(&mut store.another(), &before, beats_by).await;
    if abandoned.is_empty() {
        return;
    }

    // Each step is atomic, so nothing is lost if the deadline cuts it short.
    let deadline = deadline.max(Instant::now() + LEAST_TIME);
    if timeout_at(deadline.into(), release(&mut store, settings, &abandoned)).await.is_err() {
        tracing::warn!("the shutdown timeout has passed before every held-back job was returned to its queue");
    }
    // A request that was cut short may yet be answered on the first connection.
    if let Some(after) = survey(&mut store.another(), settings).await {
        name_what_is_left(&after, &abandoned);
    }
}

/// For the queues that only plain Sidekiq works now, as after a reload that has dropped one.
pub(crate) async fn stranded(settings: &Settings, overview: &Overview) {
    let queues = overview.queues.iter().filter(|queue| queue.is_stranded()).map(|queue| queue.name.clone());
    let queues = BTreeSet::from_iter(queues);
    if !queues.is_empty() {
        release(&mut Store::new(settings.redis.clone()), settings, &queues).await;
    }
}

async fn release(store: &mut Store, settings: &Settings, queues: &BTreeSet<QueueName>) {
    let choose = |list: &Waitlist, _: &_| if queues.contains(&list.queue) { Returned::All } else { Returned::None };
    match store.release_unpaused(&settings.router.catalog, choose).await {
        Ok(0) => {}
        Ok(count) => tracing::info!(count, "returned {count} held-back jobs to their queues"),
        Err(error) => tracing::warn!("some held-back jobs cannot be returned to their queues: {error}"),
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
///
/// A pool that was killed a moment ago still has its heartbeat, so a pool counts only once it has beaten again.
async fn abandoned_queues(store: &mut Store, overview: &Overview, deadline: Instant) -> BTreeSet<QueueName> {
    let holding = overview.queues.iter().filter(|queue| queue.waiting > 0);
    let mut queues = BTreeSet::from_iter(holding.map(|queue| queue.name.clone()));
    let is_candidate = |process: &Process, queues: &BTreeSet<QueueName>| {
        process.is_posse()
            && process.is_taking_jobs(Timestamp::now())
            && process.queues.iter().any(|name| queues.contains(name))
    };
    let has_beaten =
        |pool: &Process| !overview.processes.iter().any(|old| old.identity == pool.identity && old.beat == pool.beat);
    let mut awaited =
        Vec::from_iter(overview.processes.iter().filter(|process| is_candidate(process, &queues)).cloned());
    if !awaited.is_empty() {
        // If this fails, the pools still beat in their own time.
        _ = timeout_at(deadline.into(), store.control(&[])).await;
    }
    while !awaited.is_empty() && Instant::now() < deadline {
        sleep(BEAT_POLL).await;
        let Ok(Ok(processes)) = timeout_at(deadline.into(), store.processes()).await else { break };
        for pool in processes.iter().filter(|pool| has_beaten(pool)) {
            if is_candidate(pool, &queues) {
                queues.retain(|name| !pool.queues.contains(name));
            }
        }
        awaited = processes.into_iter().filter(|process| is_candidate(process, &queues)).collect();
    }
    for pool in awaited.iter().take(MOST_QUEUES_NAMED) {
        tracing::warn!(
            "the pool {} has not been heard from during this stop; if it was killed, the jobs that it held wait for the \
             next daemon or `posse release`",
            pool.identity
        );
    }
    queues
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
