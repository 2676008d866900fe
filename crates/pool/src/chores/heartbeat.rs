//! Renews the pool's lease, keeps its entry on the Busy page, and notices pools that have stopped.

use std::time::{Duration, Instant};

use posse_store::{Beat, Death, Error, Identity, Pulse, Store};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use super::recovery::{self, Blame};
use crate::event::{Event, Events};
use crate::{control::Command, outage::Outage};

pub(super) struct Heartbeat {
    store: Store,
    identity: Identity,
    lease: Duration,
    outage: Outage,
    events: Events,
    /// The totals that Redis already has.
    counted: (u64, u64),
    round_trip: Duration,
    /// What kept this pool from Redis may have kept others too, so for a while it recovers nobody.
    suspicious_from: Instant,
    recovering: JoinSet<()>,
}

impl Heartbeat {
    pub fn new(store: Store, identity: Identity, lease: Duration, outage: Outage, events: Events) -> Self {
        let (round_trip, suspicious_from) = (Duration::ZERO, Instant::now());
        Self {
            store,
            identity,
            lease,
            outage,
            events,
            counted: (0, 0),
            round_trip,
            suspicious_from,
            recovering: JoinSet::new(),
        }
    }

    /// Beats until `latest` is dropped, and then signs off. Says whether it did.
    pub async fn run(mut self, mut latest: watch::Receiver<Beat>) -> bool {
        let interval = (self.lease / 6).min(Duration::from_secs(5));
        loop {
            let is_last = latest.has_changed().is_err();
            let beat = latest.borrow_and_update().clone();
            match self.beat(beat, is_last).await {
                Ok(()) if is_last => return true,
                Ok(()) => self.outage.end(),
                Err(Error::Revoked) => {
                    _ = self.events.send(Event::Revoked);
                    return false;
                }
                Err(error) => {
                    self.suspicious_from = Instant::now() + self.lease;
                    self.outage.endure(&error).await;
                    continue;
                }
            }
            let soonest = sleep(Duration::from_millis(500));
            let news = async {
                if latest.changed().await.is_ok() {
                    tokio::select! { () = soonest => {}, _ = latest.wait_for(|_| false) => {} }
                }
            };
            _ = tokio::time::timeout(interval, news).await;
        }
    }

    async fn beat(&mut self, mut beat: Beat, is_last: bool) -> Result<(), Error> {
        let totals = (beat.processed, beat.failed);
        (beat.processed, beat.failed, beat.round_trip) =
            (totals.0 - self.counted.0, totals.1 - self.counted.1, self.round_trip);
        let sent = Instant::now();
        let Pulse { signal, lapsed, has_stray_jobs } = self.store.beat(&self.identity, self.lease, &beat).await?;
        (self.counted, self.round_trip) = (totals, sent.elapsed());
        if is_last {
            return recovery::recover(&mut self.store, &self.identity, Death::Certain, Blame::Nobody).await.map(drop);
        }
        let command = match signal.as_deref() {
            Some("TSTP") => Some(Command::Quiet),
            Some("TERM") => Some(Command::Stop),
            Some("TTIN") => Some(Command::Backtraces),
            _ => None,
        };
        _ = command.map(|command| self.events.send(Event::Command(command)));
        while self.recovering.try_join_next().is_some() {}
        if !lapsed.is_empty() && self.recovering.is_empty() && Instant::now() >= self.suspicious_from {
            self.recovering.spawn(recovery::recover_lapsed(
                self.store.another(),
                lapsed,
                self.lease,
                self.events.clone(),
            ));
        } else if has_stray_jobs && self.recovering.is_empty() {
            self.recovering.spawn(recovery::restore_strays(self.store.another()));
        }
        Ok(())
    }
}
