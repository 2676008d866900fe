//! Batches: `lua/lib/batches.lua` counts their members, `fill` makes them, and `status` reads them.

mod fill;
mod lease;
mod status;

use std::collections::BTreeMap;

use posse_job::batch::{Progress, Tally};
use serde::Serialize;

pub use self::fill::{Additions, Batch, BatchError, NewBatch, Stub};
pub use self::status::BatchStatus;
use crate::Error;
use crate::client::{Client, failed};
use crate::link::Link;
use crate::script::{Script, script};
use crate::store::Store;

static MARK: Script = script!("mark_batch");

/// Members of one batch that have come equally far.
#[derive(Serialize)]
pub(crate) struct Tallies<'a> {
    bid: &'a str,
    progress: Progress,
    ids: Vec<&'a str>,
}

/// What can be said of a whole batch, once and for good.
#[derive(Clone, Copy, Serialize)]
pub enum BatchMark {
    /// It takes no more jobs.
    #[serde(rename = "cancelled_at")]
    Cancelled,
    /// Its jobs, and its children's, should do nothing.
    #[serde(rename = "invalidated_at")]
    Invalid,
}

pub(crate) fn grouped(tallies: &[Tally]) -> Vec<Tallies<'_>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for Tally { bid, jid, progress } in tallies {
        groups.entry((bid.as_str(), *progress)).or_default().push(jid.as_str());
    }
    groups.into_iter().map(|((bid, progress), ids)| Tallies { bid, progress, ids }).collect()
}

impl<L: Link> Store<L> {
    /// Says whether there is such a batch.
    pub async fn mark_batch(&mut self, bid: &str, mark: BatchMark) -> Result<bool, Error> {
        self.eval(MARK.call().with("bid", bid).with("mark", mark)).await
    }

    /// For members that no pool will ever report on.
    pub async fn tally(&mut self, bid: &str, ids: &[String], progress: Progress) -> Result<(), Error> {
        self.eval::<bool>(MARK.call().with("bid", bid).with("ids", ids).with("progress", progress)).await.map(drop)
    }
}

impl Client {
    pub async fn invalidate_batch(&self, bid: &str) -> Result<(), BatchError> {
        let mut store = self.main_store().await?;
        let exists = store.mark_batch(bid, BatchMark::Invalid).await.map_err(|error| failed(&store, &error))?;
        exists.then_some(()).ok_or_else(|| BatchError::Missing(bid.into()))
    }
}
