//! Returning held-back jobs to the front of their queues, where Sidekiq looks for them. Each lane keeps its order.

use std::collections::BTreeMap;

use posse_catalog::Catalog;
use posse_job::key::KeyId;
use posse_protocol::{Controls, Waitlist};

use crate::lanes::paused_keys;
use crate::link::Link;
use crate::recovery::{Death, READ_BYTES};
use crate::script::{Script, script};
use crate::store::Store;
use crate::{Error, keys};

static RELEASE: Script = script!("release");

impl<L: Link> Store<L> {
    /// Returns every job that is in a waitlist, or is held for a pool whose lease has run out. Says how many.
    pub async fn release_all(&mut self) -> Result<usize, Error> {
        let mut released = 0;
        for pool in self.lapsed_pools().await? {
            // The jobs that came from a waitlist go back to it, and are counted as they leave that.
            let fields = self.held_fields(&pool).await?;
            let from_queues = fields.iter().filter(|field| field.hold.source.waitlist().is_none()).count();
            released += from_queues.min(self.recover(&pool, Death::Presumed).await? as usize);
        }
        let controls = self.upgraded_controls().await?;
        let lists = Vec::from_iter(controls.waitlists.keys());
        for (list, size) in lists.iter().zip(self.sizes_of(&lists).await?) {
            released += self.release(list, &BTreeMap::new(), size).await?;
        }
        Ok(released)
    }

    /// Returns the jobs of the waitlists that `is_chosen` picks, except those of paused classes and keys. Says how many.
    pub async fn release_unpaused(
        &mut self,
        catalog: &Catalog,
        is_chosen: impl Fn(&Waitlist, &Controls) -> bool,
    ) -> Result<usize, Error> {
        let (controls, now) = (self.upgraded_controls().await?, self.link.now());
        let is_free = |list: &&Waitlist| !controls.is_class_paused(&list.class, catalog, now);
        let lists = Vec::from_iter(controls.waitlists.keys().filter(is_free).filter(|list| is_chosen(list, &controls)));
        let mut released = 0;
        for (list, size) in lists.iter().zip(self.sizes_of(&lists).await?) {
            if size > 0 {
                released += self.release(list, &paused_keys(&controls, list, now), size).await?;
            }
        }
        Ok(released)
    }

    pub(crate) async fn upgraded_controls(&mut self) -> Result<Controls, Error> {
        let controls = self.controls().await?;
        if self.upgrade_waitlists(&controls).await? { self.controls().await } else { Ok(controls) }
    }

    /// It stops soon after `size` jobs, because a pool that is still working would put them back for ever.
    async fn release(&mut self, list: &Waitlist, kept: &BTreeMap<KeyId, bool>, size: usize) -> Result<usize, Error> {
        let mut released = 0;
        while released <= size {
            let call = RELEASE.call().with("name", keys::waitlist_name(list)).with("queue", &list.queue);
            match self.eval(call.with("kept", kept).with("budget", READ_BYTES)).await? {
                0 => break,
                count => released += count,
            }
        }
        Ok(released)
    }
}
