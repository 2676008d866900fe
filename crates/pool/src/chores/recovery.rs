//! Returns the jobs of a pool that has stopped to the front of their queues.

use std::time::Duration;

use posse_job::{Job, crash};
use posse_store::{Death, Error, Identity, Moved, Orphan, Source, Store, Transfer};

use crate::event::{Event, Events};

/// Whether the jobs get a crash on their record.
#[derive(Clone, Copy, Debug)]
pub enum Blame<'a> {
    Nobody,
    /// Nobody knows which jobs were running, so all do. This says how the pool ended.
    Crash(&'a str),
}

/// Returns how many jobs that was.
pub async fn recover(store: &mut Store, identity: &Identity, death: Death, blame: Blame<'_>) -> Result<u64, Error> {
    let Some(mut fields) = store.revoke(identity, death).await? else { return Ok(0) };
    let mut count = 0;
    while !fields.is_empty() {
        let orphans = store.orphans(identity, &mut fields).await?;
        let transfers: Vec<_> = orphans.into_iter().map(|orphan| homeward(orphan, blame)).collect();
        count += store.transfer_or_bury(&transfers).await?.into_iter().filter(|moved| *moved != Moved::Gone).count();
    }
    if count > 0 {
        tracing::warn!(count, identity = identity.as_str(), "recovered {count} jobs from the stopped pool {identity}");
    }
    store.forget(identity).await.map(|()| count as u64)
}

fn homeward(orphan: Orphan, blame: Blame<'_>) -> Transfer {
    let job = match (blame, &orphan.source) {
        // A suspect that was on trial has this crash counted already, and one that was waiting is not to blame.
        (Blame::Crash(cause), Source::Queue(_) | Source::Waitlist(_)) => Job::parse(&orphan.payload)
            .ok()
            .filter(|job| crash::Suspect::of(job).is_none())
            .map(|job| crash::blame(&job, cause)),
        _ => None,
    };
    Transfer { from: orphan.origin, to: orphan.source.home(orphan.id).with_any(job) }
}

/// A failure is only logged: the next beat finds the same pools again.
pub(super) async fn recover_lapsed(mut store: Store, lapsed: Vec<Identity>, lease: Duration, events: Events) {
    // If Redis itself was frozen, their beats are waiting in its sockets just as ours was.
    tokio::time::sleep((lease / 8).min(Duration::from_secs(1))).await;
    for identity in lapsed {
        match recover(&mut store, &identity, Death::Presumed, Blame::Crash("a lapsed lease")).await {
            Ok(count) => _ = events.send(Event::Recovered(count)),
            Err(error) => return tracing::warn!("the jobs of {identity} are not recovered yet: {error}"),
        }
    }
}

pub(super) async fn restore_strays(mut store: Store) {
    match store.restore_asides().await {
        Ok(()) => tracing::warn!("put back the jobs that an interrupted `posse migrate` or `posse jobs` had set aside"),
        Err(error) => tracing::warn!("jobs that were set aside are not back yet: {error}"),
    }
}
