//! Leaves plain Sidekiq processes their share of a queue, since they cannot take jobs from lanes.
//!
//! While one works a queue, the engine sorts none of that queue ahead of its threads. Jobs that are in lanes already,
//! and wait for nothing but their turn, go back to the queue.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_engine::Input;
use posse_job::suspect::Isolation;
use posse_protocol::plan::Plan;
use posse_protocol::{Controls, Waitlist};
use posse_store::{Error, Returned, Store};

use crate::redis::Inputs;

const INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Sharing {
    pub store: Store,
    pub plan: Arc<Plan>,
    pub inputs: Inputs,
    /// The pool's queues.
    pub queues: BTreeSet<QueueName>,
    /// The classes that are known to have sidekiq-throttled's rules.
    pub throttled: Vec<String>,
}

impl Sharing {
    pub async fn run(mut self) {
        let (mut pools, mut shared) = (BTreeSet::new(), BTreeSet::new());
        loop {
            if let Err(error) = self.look(&mut pools, &mut shared).await {
                tracing::debug!("cannot look for plain Sidekiq processes: {error}");
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn look(&mut self, pools: &mut BTreeSet<String>, shared: &mut BTreeSet<QueueName>) -> Result<(), Error> {
        let found = &self.store.queues_of_plain_sidekiqs(pools).await? & &self.queues;
        let newly_shared = &found - shared;
        if found != *shared {
            _ = self.inputs.send(Input::SharedQueues(found.clone()));
            *shared = found;
        }
        if shared.is_empty() {
            return Ok(());
        }
        let Self { store, plan, throttled, .. } = self;
        let choose = |list: &Waitlist, controls: &Controls| {
            let is_throttled =
                list.class.starts_with(Waitlist::THROTTLED) || throttled.iter().any(|class| **class == *list.class);
            let is_held_whole =
                is_throttled || list.isolation != Isolation::None || controls.is_class_limited(list, &plan.settings);
            if is_held_whole || !shared.contains(&list.queue) {
                Returned::None
            } else if !controls.has_limited_keys(list, &plan.settings) {
                Returned::All
            } else if newly_shared.contains(&list.queue) {
                // Only once, because a lane at its limit is ready for a moment whenever one of its jobs ends.
                Returned::Ready
            } else {
                Returned::None
            }
        };
        store.release_unpaused(&plan.settings.router.catalog, choose).await.map(drop)
    }
}
