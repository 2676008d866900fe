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

/// Which of a waitlist's lanes to return, other than those that are paused.
#[derive(Clone, Copy, PartialEq)]
pub enum Returned {
    None,
    /// Those that wait only for their turn.
    Ready,
    All,
}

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
            released += self.release(list, Returned::All, &BTreeMap::new(), size).await?;
        }
        Ok(released)
    }

    /// Returns the jobs that `choose` picks of each waitlist, except those of paused classes and keys. Says how many.
    pub async fn release_unpaused(
        &mut self,
        catalog: &Catalog,
        choose: impl Fn(&Waitlist, &Controls) -> Returned,
    ) -> Result<usize, Error> {
        let (controls, now) = (self.upgraded_controls().await?, self.link.now());
        let is_chosen = |list: &&Waitlist| {
            !controls.is_class_paused(&list.class, catalog, now) && choose(list, &controls) != Returned::None
        };
        let lists = Vec::from_iter(controls.waitlists.keys().filter(is_chosen));
        let mut released = 0;
        for (list, size) in lists.iter().zip(self.sizes_of(&lists).await?) {
            if size > 0 {
                let paused = paused_keys(&controls, list, now);
                released += self.release(list, choose(list, &controls), &paused, size).await?;
            }
        }
        Ok(released)
    }

    pub(crate) async fn upgraded_controls(&mut self) -> Result<Controls, Error> {
        let controls = self.controls().await?;
        if self.upgrade_waitlists(&controls).await? { self.controls().await } else { Ok(controls) }
    }

    /// It stops soon after `size` jobs, because a pool that is still working would put them back for ever.
    async fn release(
        &mut self,
        list: &Waitlist,
        which: Returned,
        kept: &BTreeMap<KeyId, bool>,
        size: usize,
    ) -> Result<usize, Error> {
        let mut released = 0;
        while released <= size {
            let call = RELEASE.call().with("name", keys::waitlist_name(list)).with("queue", &list.queue);
            let call = call.with("kept", kept).with("keeps_resting", which == Returned::Ready);
            match self.eval(call.with("budget", READ_BYTES)).await? {
                0 => break,
                count => released += count,
            }
        }
        Ok(released)
    }
}
