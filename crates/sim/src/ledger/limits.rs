//! The check that a job passes none of the pauses and limits that it is under.

use std::sync::Arc;

use posse_config::Settings;
use posse_protocol::{Moment, Target};

use super::{Entry, Ledger, Standing};
use crate::time::seconds;
use crate::work::Jid;

/// How long pools get, after they can reach Redis again, to count their running jobs against every limit.
const MENDING_SECONDS: f64 = 10.0;

impl Ledger {
    /// Pools begin to be replaced by ones with these settings.
    pub fn reconfigure(&mut self, settings: Arc<Settings>) {
        for entry in self.jobs.values_mut() {
            entry.standing = Standing::of(&entry.job, &settings);
        }
        self.rules.settings = settings;
        self.rules.settled_at = Moment::NEVER;
        self.rules.starts.clear();
    }

    /// Whether every pool that can have sorted the job had today's settings.
    pub fn is_under_todays_rules(&self, entry: &Entry) -> bool {
        self.rules.are_settled(entry.born_at())
    }

    pub(super) fn check_pauses(&self, now: Moment, jid: Jid) {
        let entry = &self.jobs[&jid];
        for (target, during) in self.pauses.iter().filter(|_| entry.is_single()) {
            let is_covered = match target {
                Target::Queue(queue) => *queue == entry.job.queue(),
                Target::Class(class) => *class == entry.class,
                Target::Key(key, _) => entry.standing.key == Some(key.id) && self.is_under_todays_rules(entry),
                Target::Query(_) => unreachable!("no scenario pauses by a query"),
            };
            let is_taken_during = during.start <= entry.taken_at() && now + self.margin() < during.end;
            assert!(!(is_covered && is_taken_during), "{jid:?} starts in spite of the pause of {target}");
        }
    }

    pub(super) fn check_limits(&mut self, jid: Jid) {
        let entry = &self.jobs[&jid];
        let is_mending = entry.taken_at() < self.last_outage + seconds(MENDING_SECONDS);
        if is_mending && entry.was_rolled_back {
            return;
        }
        for group in &entry.standing.groups {
            let since = self.rules.changed_at(group);
            // A job that was sorted under other settings may be in the lane of another key.
            let is_under = |entry: &Entry| since < if group.1.is_some() { entry.born_at() } else { entry.taken_at() };
            if !is_under(entry) {
                continue;
            }
            let counts = |other: &Entry| match is_mending {
                true => is_under(other) && !other.was_rolled_back,
                false => is_under(other) || group.1.is_none(),
            };
            let running = self.runs.values().filter(|run| !self.revoked.contains_key(&run.pool));
            // The copy of a job that was pushed twice may have begun before the limit, in a pool that is cut off.
            let running = running.filter(|run| !is_mending || since <= run.began);
            let running = running.map(|run| &self.jobs[&run.jid]);
            let running = running.filter(|other| other.standing.groups.contains(group) && counts(other)).count();
            let is_free = self.rules.limits(group).concurrency.is_none_or(|limit| running < limit as usize);
            assert!(is_free, "{jid:?} passes the concurrency limit of {group:?}");
            if entry.is_single() {
                self.rules.add_start(group, entry.taken_at());
            }
        }
    }
}
