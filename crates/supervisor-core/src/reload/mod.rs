//! When a reload begins, and how it ends. `steps` is what happens in between.

mod order;
mod redis;
mod steps;

use posse_protocol::Moment;
use posse_protocol::StoreError;
use posse_protocol::condition::ReloadOutcome;
use posse_protocol::plan::Plan;

pub(crate) use self::steps::Reload;
use crate::callers::{Awaited, Callers};
use crate::cluster::Cluster;
use crate::context::Context;
use crate::effect::{Effect, Note, Systemd};
use crate::ids::Generation;

#[derive(Default)]
pub(crate) struct Reloads {
    current: Option<Reload>,
    /// Since when a reload has been asked for that has not begun.
    wanted_since: Option<Moment>,
    newest: Generation,
    last: Option<ReloadOutcome>,
}

impl Reloads {
    pub fn current(&self) -> Option<&Reload> {
        self.current.as_ref()
    }

    pub fn last(&self) -> Option<&ReloadOutcome> {
        self.last.as_ref()
    }

    pub fn ask(&mut self, now: Moment) {
        self.wanted_since.get_or_insert(now);
    }

    /// A reload waits for the daemon's start. If Redis holds that up, it waits only as long as it would for Redis.
    pub fn wait_for_start(&mut self, cx: &mut Context<'_>, cluster: &Cluster, callers: &mut Callers) {
        if let Some((since, outage)) = self.wanted_since.zip(cluster.outage())
            && cx.await_deadline(since + cluster.settings.boot_timeout)
        {
            self.refuse(cx, callers, &format!("the daemon is still starting, and cannot reach {outage}"));
        }
    }

    /// Turns down the reload that has been asked for, if one has.
    pub fn refuse(&mut self, cx: &mut Context<'_>, callers: &mut Callers, reason: &str) {
        if self.wanted_since.take().is_some() {
            cx.note(Note::ReloadRefused(reason.into()));
        }
        callers.answer(cx, Awaited::NextReload, &Err(reason.into()));
    }

    pub fn begin_if_wanted(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster, callers: &mut Callers) {
        // The new settings may be the way out of the wait. Whoever asked for the first is told how the second ends.
        if self.wanted_since.is_some() && self.current.as_ref().is_some_and(Reload::is_waiting_for_redis) {
            cx.note(Note::ReloadSuperseded);
            self.abandon(cx, cluster);
        }
        if self.current.is_none() && self.wanted_since.take().is_some() {
            callers.reload_begun();
            self.newest.0 += 1;
            self.current = Some(Reload::begin(cx, self.newest, &cluster.settings));
        }
    }

    pub fn read(
        &mut self,
        cx: &mut Context<'_>,
        cluster: &Cluster,
        generation: Generation,
        plans: Result<Vec<Plan>, String>,
    ) {
        if let Some(reload) = self.current.as_mut().filter(|reload| reload.generation == generation) {
            reload.read(cx, cluster, plans);
        }
    }

    pub fn tried(
        &mut self,
        cx: &mut Context<'_>,
        cluster: &Cluster,
        generation: Generation,
        answer: Result<(), StoreError>,
    ) {
        if let Some(reload) = self.current.as_mut().filter(|reload| reload.generation == generation) {
            reload.tried(cx, cluster, answer);
        }
    }

    /// Follows the new child through its states, and ends the reload if it is complete or has failed.
    pub fn follow(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster, callers: &mut Callers) {
        let Some(reload) = &mut self.current else { return };
        let Some(result) = reload.follow(cx, cluster) else { return };
        match &result {
            Ok(()) => {
                cluster.slots.drop_pools_before(cx, &mut cluster.children, reload.generation);
                cluster.keep(cx, reload.settings.clone());
                cx.note(Note::ReloadComplete);
                cx.emit(Effect::Systemd(Systemd::Ready));
                self.current = None;
            }
            Err(failure) => {
                self.abandon(cx, cluster);
                cx.note(Note::ReloadFailed(failure.clone()));
            }
        }
        callers.answer(cx, Awaited::ThisReload, &result);
        self.last = Some(ReloadOutcome { at: cx.time.as_secs_f64(), failure: result.err() });
    }

    /// Spawns the next new child, once there is room for it.
    pub fn advance(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster) {
        if let Some(reload) = &mut self.current {
            reload.advance(cx, cluster);
        }
    }

    /// Gives up the reload under way. The slots that it has not filled go on wanting their old generation.
    pub fn abandon(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster) {
        if let Some(reload) = self.current.take() {
            reload.abandon(cx, cluster);
        }
    }

    /// Forgets the reload under way, because every child is being stopped.
    pub fn forget(&mut self) {
        self.current = None;
    }
}
