//! Keeps Redis's record of the app's classes and Sidekiq version, from which `posse enqueue` takes a job's options.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_protocol::hosted::JobClass;
use posse_store::{Error, Store};

const INTERVAL: Duration = Duration::from_secs(30);

pub(super) async fn run(mut store: Store, sidekiq: String, classes: BTreeMap<String, JobClass>) {
    let (mut is_recorded, mut has_warned) = (false, false);
    loop {
        is_recorded = is_recorded && store.renew_app().await.unwrap_or(false);
        if !is_recorded {
            let result = store.record_app(&sidekiq, &classes).await;
            is_recorded = result.is_ok();
            if let (Err(Error::Refused(cause)), false) = (result, has_warned) {
                tracing::warn!("`posse enqueue` cannot be told the options of the app's classes: {cause}");
                has_warned = true;
            }
        }
        tokio::time::sleep(if is_recorded { INTERVAL } else { INTERVAL / 10 }).await;
    }
}
