//! Recovers the pools that died on this host with their supervisor, without waiting for their leases.
//!
//! Host names are shared and pids are reused, so a pool is known by its kernel's boot, its PID namespace, its pid and
//! its start time. Clones of one virtual machine share even those, so it must also have missed a beat.

use std::time::Duration;

use posse_runner::{process, session};
use posse_store::{Birth, Death, Error, Process, Store};

/// A pool beats at least every 5 seconds.
const MISSED_BEAT: Duration = Duration::from_secs(7);

pub(super) async fn run(mut store: Store) {
    if let Err(error) = recover(&mut store).await {
        tracing::debug!("cannot look for this host's dead pools, which must wait for their leases: {error}");
    }
}

async fn recover(store: &mut Store) -> Result<(), Error> {
    let namespace = process::namespace();
    let has_ended =
        |birth: &Birth| Some(&birth.namespace) == namespace.as_ref() && process::has_ended(birth.pid, birth.start_time);
    let mut dead = store.processes().await?;
    dead.retain(|pool| pool.birth.as_ref().is_some_and(has_ended));
    if dead.is_empty() {
        return Ok(());
    }
    tokio::time::sleep(MISSED_BEAT).await;
    let is_silent = |pool: &Process| dead.iter().any(|seen| (&seen.identity, seen.beat) == (&pool.identity, pool.beat));
    for pool in store.processes().await?.into_iter().filter(is_silent) {
        let identity = pool.identity.as_str().into();
        session::end_abandoned(&identity).await;
        store.recover(&identity, Death::Crash("the end of its daemon")).await?;
    }
    Ok(())
}
