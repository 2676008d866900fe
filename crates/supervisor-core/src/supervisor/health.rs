//! How the daemon is doing, for `/readiness`, systemd, the metrics and other hosts.

use std::sync::Arc;
use std::time::Duration;

use posse_config::{Redis, Settings};
use posse_protocol::Moment;
use posse_protocol::condition::{Condition, TroubledPool};

use super::{Phase, Supervisor};
use crate::child::Child;
use crate::ids::ChildId;
use crate::reload::Reload;
use crate::slots::Slot;

impl Supervisor {
    pub fn is_stopping(&self) -> bool {
        !matches!(self.phase, Phase::Starting | Phase::Running | Phase::Quiet)
    }

    /// Those of the start, or of the last reload that succeeded.
    pub fn settings(&self) -> &Arc<Settings> {
        &self.cluster.settings
    }

    /// Whether this child still holds its post.
    pub fn is_current(&self, id: ChildId) -> bool {
        self.cluster.children.get(id).is_some_and(Child::is_current)
    }

    /// How many jobs are running, and how long a stop would give them.
    pub fn work(&self) -> (usize, Duration) {
        let children = &self.cluster.children;
        (children.iter().map(|child| child.report().running).sum(), children.longest_shutdown_timeout())
    }

    /// How far a reload has come, if one is under way.
    pub fn reload_progress(&self) -> Option<String> {
        self.reloads.current().map(Reload::progress)
    }

    pub fn has_last_reload_failed(&self) -> bool {
        self.reloads.last().is_some_and(|outcome| outcome.failure.is_some())
    }

    /// Why the daemon cannot take jobs on all of its queues.
    pub fn trouble(&self, now: Moment) -> Option<String> {
        let of_pool = |slot: &Slot| Some(format!("pool {} {}", slot.plan.number, self.trouble_in(slot, now)?));
        match (self.phase, self.cluster.outage()) {
            _ if self.is_stopping() => Some("the daemon is stopping".into()),
            (_, Some(outage)) => Some(format!("Redis is unreachable: {outage}")),
            (Phase::Starting, None) => Some("the daemon is starting".into()),
            (Phase::Quiet, None) => Some("the daemon is quiet".into()),
            (_, None) => self.cluster.slots.pools().find_map(of_pool),
        }
    }

    /// The same, or else what the daemon is doing.
    pub fn summary(&self, now: Moment) -> String {
        self.trouble(now).unwrap_or_else(|| match (self.reloads.current(), self.cluster.slots.pools().count()) {
            (Some(_), _) => "restarting the pools".into(),
            (None, 1) => "1 pool ready".into(),
            (None, count) => format!("{count} pools ready"),
        })
    }

    /// Where `posse status` will look for this daemon's [`condition`](Self::condition).
    pub fn redis_for_condition(&self) -> Option<&Redis> {
        let settings = &self.cluster.settings;
        // Under stock Sidekiq a command cannot learn the app's Redis either, so it looks in that of the settings.
        if settings.stock_sidekiq { Some(&settings.redis) } else { self.cluster.redis.as_ref() }
    }

    /// What operators on other hosts should see.
    pub fn condition(&self, now: Moment) -> Condition {
        let troubled = |slot: &Slot| {
            let has_no_pool = slot.child(&self.cluster.children).is_none_or(Child::is_booting);
            let is_down = self.phase == Phase::Running && has_no_pool && self.trouble_in(slot, now).is_some();
            let (crashes, last_crash) = slot.recent_crashes(now);
            (is_down || crashes >= TroubledPool::MANY_CRASHES).then(|| TroubledPool {
                title: slot.plan.title(),
                is_down,
                crashes,
                last_crash: last_crash.map(str::to_owned),
            })
        };
        Condition {
            last_reload: self.reloads.last().cloned(),
            troubled_pools: self.cluster.slots.pools().filter_map(troubled).collect(),
        }
    }

    fn trouble_in(&self, slot: &Slot, now: Moment) -> Option<&str> {
        match slot.child(&self.cluster.children) {
            Some(child) => child.trouble(now),
            None if self.reloads.current().is_some_and(|reload| reload.excuses(slot, now)) => None,
            None => Some("is down"),
        }
    }
}
