//! How the daemon is doing, for `/readiness`, systemd and the log.

use super::{Phase, Supervisor};
use crate::child::{Post, State};

impl Supervisor {
    /// Why the daemon cannot take jobs on all of its queues.
    pub(super) fn trouble(&self) -> Option<String> {
        let of_pool = |number: usize| {
            let serving = || self.children.iter().filter(|c| c.post == Post::Pool(number) && c.is_serving());
            let fault = match serving().find(|child| child.state == State::Ready) {
                Some(child) => child.gauges.trouble.as_deref()?,
                None if serving().any(|child| child.state == State::Quiet) => "is quiet",
                None => "is down",
            };
            Some(format!("pool {number} {fault}"))
        };
        match (self.phase, self.outage()) {
            (Phase::Stopping { .. }, _) => Some("the daemon is stopping".into()),
            (_, Some(outage)) => Some(format!("Redis is unreachable: {outage}")),
            (Phase::Starting, None) => Some("the daemon is starting".into()),
            (Phase::Quiet, None) => Some("the daemon is quiet".into()),
            (Phase::Running, None) => (0..self.slots.len()).find_map(of_pool),
        }
    }

    /// What `systemctl status` shows.
    pub(super) fn status_line(&self) -> String {
        let busy: usize = self.children.iter().map(|child| child.gauges.running.len()).sum();
        let state = self.trouble().unwrap_or_else(|| match (&self.roll, self.slots.len()) {
            (Some(_), _) => "restarting the pools".into(),
            (None, 1) => "1 pool ready".into(),
            (None, count) => format!("{count} pools ready"),
        });
        format!("{state}; {busy} running, {} done, {} failed", self.metrics.totals.done, self.metrics.totals.failed)
    }

    /// One line when Redis goes and one when it is back, however many pools notice.
    pub(super) fn report_outage(&mut self) {
        let outage = self.outage();
        match (&outage, self.is_redis_away) {
            (Some(outage), false) => tracing::error!("Redis is away: {outage}; trying until it is back"),
            (None, true) => tracing::info!("Redis is back"),
            _ => {}
        }
        self.is_redis_away = outage.is_some();
    }

    fn outage(&self) -> Option<String> {
        self.children.iter().find_map(|child| {
            let (cause, registration) = child.outage.as_ref().zip(child.registration.as_ref())?;
            Some(format!("{}: {cause}", registration.redis))
        })
    }
}
