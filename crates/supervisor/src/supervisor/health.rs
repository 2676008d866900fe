//! How the daemon is doing, for `/readiness`, systemd and the log.

use std::time::{Duration, Instant};

use posse_pool::stats::Totals;
use posse_runner::process;
use rustix::process::Signal;

use super::{Phase, Supervisor};
use crate::child::{Post, State};

/// A pool that has not reported for this long is not ready.
const SILENT: Duration = Duration::from_secs(5);
/// It is killed after this long, or after its lease if that is longer.
const FROZEN: Duration = Duration::from_secs(15);

impl Supervisor {
    /// Why the daemon cannot take jobs on all of its queues.
    pub(super) fn trouble(&self) -> Option<String> {
        let of_pool = |number: usize| {
            let serving = || self.children.iter().filter(|c| c.post == Post::Pool(number) && c.is_serving());
            let fault = match serving().find(|child| child.state == State::Ready) {
                Some(child) if child.silence(Instant::now()) > SILENT => "does not answer",
                Some(child) => child.gauges.trouble.as_deref()?,
                None if serving().any(|child| child.state == State::Quiet) => "is quiet",
                // A handover leaves a gap of two sets of hooks, which is no reason to be taken out of service.
                None if self
                    .roll
                    .as_ref()
                    .is_some_and(|roll| roll.number == number && roll.sequence_reason.is_none()) =>
                {
                    return None;
                }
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

    /// Kills the pools that are frozen, or should have left. Returns the next deadline for leaving.
    pub(super) fn kill_overdue(&mut self, now: Instant) -> Option<Instant> {
        // If the supervisor itself was not running, as on a suspended machine, the silence is not theirs.
        if now - std::mem::replace(&mut self.looked, now) > SILENT {
            self.children.iter_mut().for_each(|child| child.reported = child.reported.and(Some(now)));
        }
        let (patience, mut deadlines) = (FROZEN.max(self.settings.lease), Vec::new());
        for child in &mut self.children {
            let fault = match child.state {
                State::Exited(_) => continue,
                State::Leaving(Some(deadline)) if now >= deadline => "has not stopped in time".into(),
                _ if child.silence(now) > patience => format!("has been frozen for {patience:?}"),
                State::Leaving(Some(deadline)) => {
                    deadlines.push(deadline);
                    continue;
                }
                _ => continue,
            };
            if !std::mem::replace(&mut child.is_killed, true) {
                tracing::error!(pid = child.pid, "pool {} {fault}; killing it", child.title);
                process::signal(child.pid, Signal::KILL);
            }
        }
        deadlines.into_iter().min()
    }

    /// What `systemctl status` shows.
    pub(super) fn status_line(&self) -> String {
        let busy: usize = self.children.iter().map(|child| child.gauges.running.len()).sum();
        let state = self.trouble().unwrap_or_else(|| match (&self.roll, self.slots.len()) {
            (Some(_), _) => "restarting the pools".into(),
            (None, 1) => "1 pool ready".into(),
            (None, count) => format!("{count} pools ready"),
        });
        let Totals { done, failed, .. } = self.metrics.totals;
        let reload = if self.requests.reload_failure.is_some() { "; the last reload failed" } else { "" };
        format!("{state}; {busy} running, {done} done, {failed} failed{reload}")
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
