//! Moves jobs from `schedule` and `retry` to their queues when their time comes.

use std::{ops::Range, time::Duration};

use posse_job::{Job, Timestamp, due};
use posse_store::{Due, Error, Moved, Origin, Place, Store, Transfer};

use crate::event::{Event, Events};
use crate::outage::Outage;

const BATCH: usize = 100;
/// The milliseconds between looks, for a daemon's first pool. Pools that keep out of step race less for the same jobs.
pub(super) const OFTEN: Range<u64> = 400..700;
/// The same for the others, which are needed only while the first is down.
pub(super) const SELDOM: Range<u64> = 5000..10_000;

/// With `events`, the jobs are left for the loop, which is told that there are some.
pub(super) async fn run(mut store: Store, mut outage: Outage, events: Option<Events>, interval: Range<u64>) {
    loop {
        let result = match &events {
            None => move_all(&mut store).await,
            Some(events) => {
                store.due(Timestamp::now(), 1).await.map(|due| _ = due.first().map(|_| events.send(Event::Due)))
            }
        };
        match result {
            Ok(()) => {
                outage.end();
                tokio::time::sleep(Duration::from_millis(fastrand::u64(interval.clone()))).await;
            }
            Err(error) => outage.endure(&error).await,
        }
    }
}

async fn move_all(store: &mut Store) -> Result<(), Error> {
    loop {
        let now = Timestamp::now();
        let transfers: Vec<_> = store.due(now, BATCH).await?.into_iter().map(|due| onward(due, now)).collect();
        let results = store.transfer_or_bury(&transfers).await?;
        for (transfer, moved) in transfers.iter().zip(&results) {
            match (&transfer.to.place, moved) {
                (Place::Dead, Moved::Done) => {
                    tracing::error!("a due payload went to dead unchanged, because it cannot be read")
                }
                (_, Moved::Blocked) => tracing::error!("a due job went to dead, because its queue's key is not a list"),
                _ => {}
            }
        }
        // If another pool got to all of them first, it will see to the rest as well.
        if results.iter().all(|moved| *moved == Moved::Gone) {
            return Ok(());
        }
    }
}

fn onward(Due { set, payload }: Due, now: Timestamp) -> Transfer {
    let to = Job::parse(&payload).map_or(Place::Dead.unchanged(), |job| due::prepare(&job, now).into());
    Transfer { from: Origin::Member(set, payload), to }
}
