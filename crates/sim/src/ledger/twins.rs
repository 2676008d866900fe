//! Deduplication. All the jobs of the class `Unique` are twins of each other.

use std::time::Duration;

use bytes::Bytes;
use posse_job::unique::{Unique, Until};
use posse_protocol::Moment;

use super::{Entry, Ledger};
use crate::time::seconds;
use crate::work::{Jid, UNIQUE};

impl Ledger {
    /// A new job is accepted only if no twin has the lock.
    pub(super) fn check_twins(&self, now: Moment, jid: Jid, before: &[Bytes]) {
        let entry = &self.jobs[&jid];
        if entry.class != UNIQUE || !before.is_empty() || entry.births > 1 {
            return;
        }
        for (other, twin) in self.jobs.iter().filter(|(other, twin)| **other != jid && twin.class == UNIQUE) {
            let rules = Unique::of(&twin.job).unwrap().rules;
            let is_fresh = now - twin.born_at() + seconds(0.002) < Duration::from_secs_f64(rules.ttl);
            let has_lock = twin.is_single() && is_fresh && !twin.has_let_go(rules.until);
            assert!(!has_lock, "{jid:?} is accepted while its twin {other:?} has the lock");
        }
    }

    /// Redis has dropped a push that was sent at `pushed_at`, and named `owner` as the twin that has the lock.
    pub fn twin_dropped(&mut self, pushed_at: Moment, owner: Jid) {
        self.twin_dropped_at = Some(pushed_at);
        let twin = &self.jobs[&owner];
        let was_waiting = match Unique::of(&twin.job).unwrap().rules.until {
            Until::Executing => twin.first_began_at >= pushed_at,
            Until::Executed => true,
        };
        let was_stored = !twin.places.is_empty() || twin.left_at >= pushed_at;
        assert!((was_stored && was_waiting) || !twin.is_single(), "a push is dropped for {owner:?}, which has no lock");
    }
}

impl Entry {
    /// Whether its lock may have been released.
    fn has_let_go(&self, until: Until) -> bool {
        let has_ended = self.places.is_empty() || self.is_dead() || (self.is_done() && self.continued_at.is_some());
        has_ended || (until == Until::Executing && !self.takes.is_empty())
    }
}
