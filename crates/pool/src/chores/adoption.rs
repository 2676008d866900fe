//! Adopts the jobs that GitLab's fetcher held when its process died, so that switching to Posse loses none.

use std::time::{Duration, Instant};

use posse_job::{Job, suspect};
use posse_protocol::{Moved, Place};
use posse_store::{Error, Origin, Store, Transfer, WorkingList};

/// Finding the lists takes a scan of the keyspace. It is repeated this often only while such fetchers are about.
const RESCAN: Duration = Duration::from_secs(120);
const RECHECK: Duration = Duration::from_secs(5);

pub(super) async fn run(mut store: Store) {
    let (mut lists, mut scanned) = (Vec::new(), None);
    loop {
        if let Err(error) = sweep(&mut store, &mut lists, &mut scanned).await {
            tracing::debug!("cannot look for the jobs of GitLab's fetcher: {error}");
        }
        tokio::time::sleep(if lists.is_empty() && scanned.is_some() { RESCAN } else { RECHECK }).await;
    }
}

/// Leaves in `lists` those whose fetchers still live.
async fn sweep(store: &mut Store, lists: &mut Vec<WorkingList>, scanned: &mut Option<Instant>) -> Result<(), Error> {
    let is_stale = scanned.is_some_and(|scanned| scanned.elapsed() >= RESCAN);
    if scanned.is_none() || (is_stale && store.has_seen_gitlab_fetchers().await?) {
        *lists = store.working_lists().await?;
        *scanned = Some(Instant::now());
    }
    for index in (0..lists.len()).rev() {
        if !store.is_fetcher_alive(&lists[index]).await? {
            adopt(store, &lists[index]).await?;
            lists.remove(index);
        }
    }
    Ok(())
}

async fn adopt(store: &mut Store, list: &WorkingList) -> Result<(), Error> {
    let mut count = 0;
    while let Some(payload) = store.oldest_in(list).await? {
        let job = Job::parse(&payload).ok().map(|job| suspect::after_loss(&job, "the end of a Sidekiq process", false));
        let transfer = Transfer {
            from: Origin::Front(list.key.clone(), payload),
            to: Place::Front(list.queue.clone()).with_any(job),
        };
        count += usize::from(store.transfer_or_bury(&[transfer]).await? != [Moved::Gone]);
    }
    if count > 0 {
        tracing::warn!(count, "adopted {count} jobs from {}, whose fetcher has died", list.key);
    }
    Ok(())
}
