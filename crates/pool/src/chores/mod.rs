//! Housekeeping. Each chore is a task with its own connection, so that neither a large fetch nor another chore can
//! make the heartbeat late.

mod adoption;
mod cron;
mod due;
mod heartbeat;
pub mod recovery;

use std::time::{Duration, Instant};
use std::{collections::BTreeMap, sync::Arc};

use posse_job::Timestamp;
use posse_runner::protocol::JobClass;
use posse_store::{Beat, Identity, JobId, Store, Work};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use self::heartbeat::Heartbeat;
use crate::{control::Plan, event::Events, outage::Outage};

/// A job that has run this long is worth an early beat, so that it shows on the Busy page.
const NOTABLE: Duration = Duration::from_millis(300);

/// The loop's handle on its chores.
pub(crate) struct Chores {
    store: Store,
    outage: Outage,
    events: Events,
    /// The counts in it are totals since the start.
    beat: watch::Sender<Beat>,
    heartbeat: JoinHandle<bool>,
    /// The chores that stop when the pool goes quiet.
    while_working: JoinSet<()>,
    processed: u64,
    failed: u64,
    notable: Vec<JobId>,
    weighed: Option<Instant>,
}

impl Chores {
    pub fn start(
        store: Store,
        identity: Identity,
        lease: Duration,
        beat: Beat,
        outage: Outage,
        events: Events,
    ) -> Self {
        let (beat, latest) = watch::channel(beat);
        let heartbeat = Heartbeat::new(store.another(), identity, lease, outage.another(), events.clone());
        let heartbeat = tokio::spawn(heartbeat.run(latest));
        let while_working = JoinSet::new();
        Self {
            store,
            outage,
            events,
            beat,
            heartbeat,
            while_working,
            processed: 0,
            failed: 0,
            notable: Vec::new(),
            weighed: None,
        }
    }

    /// With `has_client_middleware`, the loop is told of due jobs; otherwise they are simply moved.
    pub fn watch_due_jobs(&mut self, has_client_middleware: bool, is_first_pool: bool) {
        let interval = if is_first_pool { due::OFTEN } else { due::SELDOM };
        let events = has_client_middleware.then(|| self.events.clone());
        self.while_working.spawn(due::run(self.store.another(), self.outage.another(), events, interval));
    }

    pub fn keep_schedule(&mut self, plan: Arc<Plan>, classes: BTreeMap<String, JobClass>) {
        let (store, outage) = (self.store.another(), self.outage.another());
        self.while_working.spawn(cron::Clock { store, outage, plan, classes }.run());
    }

    pub fn adopt_stranded_jobs(&mut self) {
        self.while_working.spawn(adoption::run(self.store.another()));
    }

    /// Stops every chore but the heartbeat.
    pub fn quiet(&mut self) {
        self.while_working.abort_all();
    }

    pub fn count(&mut self, has_failed: bool) {
        self.processed += 1;
        self.failed += u64::from(has_failed);
    }

    /// Sets what the next beat will say, and brings that beat forward if people would want to see the change.
    pub fn publish(&mut self, work: Vec<Work>, is_quiet: bool, resident_bytes: impl FnOnce() -> u64) {
        let now = Timestamp::now();
        let notable: Vec<_> =
            work.iter().filter(|work| now.since(work.started_at) > NOTABLE).map(|work| work.id).collect();
        let must_weigh = self.weighed.is_none_or(|weighed| weighed.elapsed().as_secs() >= 2);
        self.beat.send_if_modified(|beat| {
            if must_weigh {
                (beat.rss_kib, self.weighed) = (resident_bytes() / 1024, Some(Instant::now()));
            }
            let is_news = beat.is_quiet != is_quiet || notable != self.notable;
            (beat.work, beat.is_quiet, beat.processed, beat.failed) = (work, is_quiet, self.processed, self.failed);
            self.notable = notable;
            is_news
        });
    }

    /// Writes the last counts and removes the pool from Redis. False if that could not be done in time.
    pub async fn sign_off(self) -> bool {
        drop(self.beat);
        matches!(tokio::time::timeout(Duration::from_secs(2), self.heartbeat).await, Ok(Ok(true)))
    }
}
