//! Moves jobs from `schedule` and `retry` to their queues when their time comes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use posse_config::Settings;
use posse_engine::Input;
use posse_store::Store;

use super::retry::Retry;
use crate::redis::Inputs;

/// The milliseconds between looks, for a daemon's first pool. Pools that keep out of step race less for the same jobs.
pub(super) const OFTEN: Range<u64> = 400..700;
/// The same for the others, which are needed only while the first is down.
pub(super) const SELDOM: Range<u64> = 5000..10_000;

/// With `inputs`, the jobs are left for the engine, which is told that there are some.
pub(super) async fn run(mut store: Store, settings: Arc<Settings>, inputs: Option<Inputs>, interval: Range<u64>) {
    let mut retry = Retry::default();
    loop {
        let result = match &inputs {
            None => store.enqueue_due_jobs(&settings).await,
            Some(inputs) => match store.has_due_jobs().await {
                Ok(true) => inputs.send(Input::Due).or(Ok(())),
                other => other.map(drop),
            },
        };
        match result {
            Ok(()) => {
                retry.succeeded();
                tokio::time::sleep(Duration::from_millis(fastrand::u64(interval.clone()))).await;
            }
            Err(error) => retry.wait("some due jobs cannot be enqueued", &error).await,
        }
    }
}
