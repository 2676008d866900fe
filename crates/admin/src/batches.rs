//! Seeing, retrying and cancelling batches.

use std::time::Duration;

use posse_job::batch::Progress;
use posse_store::{BatchMark, BatchStatus};

use crate::{Admin, Cancelled, Error, Filter};

impl Filter {
    pub fn of_batch(bid: &str) -> Self {
        Self { batch: vec![bid.into()], ..Self::default() }
    }

    /// The jobs of a batch and its children that await a retry, or are dead.
    pub fn failures_of_batch(bid: &str) -> Self {
        Self { places: vec!["retry".into(), "dead".into()], ..Self::of_batch(bid) }
    }
}

impl Admin<'_> {
    pub async fn batch(&mut self, bid: &str) -> Result<BatchStatus, Error> {
        let missing = || Error::Missing(format!("there is no batch {bid}; it may have expired"));
        self.store.batch(bid).await?.ok_or_else(missing)
    }

    /// The batch and its children take no more jobs, and finish. That includes members that are nowhere to be found.
    pub async fn cancel_batch(&mut self, bid: &str, patience: Duration) -> Result<Cancelled, Error> {
        self.batch(bid).await?;
        self.store.mark_batch(bid, BatchMark::Cancelled).await?;
        let family = self.store.batch_family(bid).await?;
        for child in &family[1..] {
            self.store.mark_batch(child, BatchMark::Cancelled).await?;
        }
        let outcome = self.cancel(&Filter::of_batch(bid), patience).await?;
        for bid in family.iter().rev().filter(|_| !self.watcher.is_interrupted()) {
            let mut cursor = Some("0".to_owned());
            while let Some(at) = cursor {
                let mut lost;
                (cursor, lost) = self.store.open_members(bid, &at).await?;
                lost.retain(|jid| !outcome.stopping.contains(jid));
                self.store.tally(bid, &lost, Progress::Cancelled).await?;
            }
        }
        Ok(outcome)
    }
}
