//! When a job may leave a set, start, be dropped or be buried.

use std::ops::RangeInclusive;

use bytes::Bytes;
use posse_job::suspect;
use posse_protocol::Moment;

use super::{Entry, Ledger, Spot};
use crate::time::{moment_of, seconds};
use crate::work::{BROKEN_QUEUE, Behaviour, Jid};

impl Ledger {
    /// The job has moved, and was in the keys of `before` until this step.
    pub(super) fn check_move(&mut self, now: Moment, jid: Jid, before: &[Bytes]) {
        let entry = &self.jobs[&jid];
        let count = |places: &[Bytes], spot| places.iter().filter(|place| Spot::of(place) == Some(spot)).count();
        let has_left = |spot| count(&entry.places, spot) < count(before, spot);
        let has_joined = |spot| count(&entry.places, spot) > count(before, spot);

        let most_copies = entry.pushes * (1 + usize::from(entry.continued_at.is_some()));
        assert!(entry.places.len() <= most_copies || entry.was_rolled_back, "{jid:?} is in {:?}", entry.places);
        if entry.is_single() && (has_left(Spot::Schedule) || has_left(Spot::Retry)) {
            let due_at = *entry.due_times.last().unwrap();
            assert!(due_at <= now + self.margin(), "{jid:?} is enqueued {:?} before it is due", due_at - now);
        }
        if entry.is_single() && has_joined(Spot::Retry) {
            let failed_at = *entry.failures.first().or(entry.arrivals.first().map(|(at, _)| at)).unwrap();
            let due_at = *entry.due_times.last().unwrap();
            assert!(failed_at + seconds(1.0) <= due_at + self.margin(), "{jid:?} is retried too soon");
        }
        if has_joined(Spot::Dead) {
            self.check_burial(jid);
        }
        if entry.places.is_empty() && !entry.is_done() {
            // A continuation is the app's own push, and is lost with Redis's writes like any other.
            let has_lost_continuation = entry.continued_at.is_some_and(|at| self.has_lost_writes(at..at));
            let is_excused =
                self.cancellations.contains_key(&jid) || self.may_have_expired(now, entry) || has_lost_continuation;
            assert!(is_excused, "{jid:?} has gone from {before:?}, and is lost");
            self.jobs.get_mut(&jid).unwrap().was_dropped = true;
        }
    }

    fn check_burial(&self, jid: Jid) {
        let entry = &self.jobs[&jid];
        let is_crashed = entry.job.text("error_class").is_some_and(|class| class == "Posse::Crashed");
        let is_fair = match entry.work.behaviour {
            _ if self.is_oversized(entry) || *entry.job.queue() == *BROKEN_QUEUE => true,
            behaviour if behaviour.is_poison() => true,
            _ if is_crashed => {
                entry.work.behaviour.is_fatal() || entry.strikes + self.losses.saturating_sub(6) >= suspect::LIMIT
            }
            Behaviour::Fails => entry.failures.len() >= 2,
            behaviour => behaviour.is_fatal(),
        };
        assert!(is_fair, "{jid:?} is buried, and is innocent or has a retry left: {:.600}", entry.job.as_str());
    }

    /// A job that a pool took after it was cancelled, after it expired or in spite of its size must not start.
    pub(super) fn check_may_start(&self, jid: Jid) {
        let entry = &self.jobs[&jid];
        assert!(!self.is_oversized(entry) || self.refused.contains("dead"), "{jid:?} starts though it is too large");
        if !entry.is_single() {
            return;
        }
        let is_cancelled = self.cancellations.get(&jid).is_some_and(|confirmed_at| *confirmed_at < entry.taken_at());
        assert!(!is_cancelled, "{jid:?} starts though it is cancelled");

        // A pool that was lost cannot say which of its jobs had started, so none of them expires.
        let was_recovered = [suspect::KEY, "posse_started"].iter().any(|key| entry.job.raw(key).is_some());
        let may_have_started = entry.first_began_at < Moment::NEVER || was_recovered;
        if let Some(deadline) = self.deadline(entry).filter(|_| !may_have_started) {
            assert!(entry.taken_at() <= *deadline.end() + self.margin(), "{jid:?} starts though it has expired");
        }
    }

    fn may_have_expired(&self, now: Moment, entry: &Entry) -> bool {
        let has_started = entry.first_began_at < Moment::NEVER && entry.is_single();
        !has_started && self.deadline(entry).is_some_and(|deadline| *deadline.start() <= now + self.margin())
    }

    /// The earliest and latest that a job's deadline may be. They differ if a pool has put it back in its set.
    fn deadline(&self, entry: &Entry) -> Option<RangeInclusive<Moment>> {
        let lifetime = self.rules.settings.workers.get(&entry.class)?.expires_in?;
        let pushed_at = moment_of(entry.job.get("created_at").unwrap());
        let [first, last] = [entry.due_times.first(), entry.due_times.last()].map(|at| *at.unwrap_or(&pushed_at));
        // Redis may have gone back to the payload as it was pushed, from before a retry or a continuation.
        let first = if entry.is_single() { first } else { pushed_at };
        Some(first + lifetime..=last + lifetime)
    }

    fn is_oversized(&self, entry: &Entry) -> bool {
        entry.job.as_str().len() > self.rules.settings.max_job_size
    }

    /// How far a host's reading of the time may be from ours, with rounding.
    pub(super) fn margin(&self) -> std::time::Duration {
        self.skew + seconds(0.002)
    }

    /// Called when all work is done.
    pub fn check_endings(&self) {
        for (jid, entry) in &self.jobs {
            let is_owed = entry.owed_by.iter().any(|pool| !self.revoked.contains_key(pool));
            let may_be_dropped = self.cancellations.contains_key(jid) || self.deadline(entry).is_some();
            let has_ended = entry.is_done() || entry.was_dropped || entry.is_dead();
            let is_excused = entry.was_rolled_back && (!is_owed || may_be_dropped);
            assert!(has_ended || is_excused, "{jid:?} was not written back, and is lost");
        }
        if self.last_outage == Moment::default() && self.losses == 0 {
            assert!(self.unique_started_at >= self.twin_dropped_at, "no run has followed the last dropped twin");
        }
    }
}
