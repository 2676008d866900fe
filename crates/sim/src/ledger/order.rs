//! The order of jobs within a list, and on their way from a queue through lanes.

use std::collections::BTreeSet;

use bytes::Bytes;
use posse_job::suspect;

use super::{Entry, Ledger, Spot, Take};
use crate::time::seconds;
use crate::work::{Jid, THROTTLED};

/// A pool that is slower than this to sort a job no longer keeps other pools from the job's queue.
const SORTING_SECONDS: f64 = 1.9;

impl Ledger {
    /// A list is about to change. Jobs leave from its front, return to its front in order, and join at its back.
    pub(super) fn check_list(&self, key: &Bytes, after: &[Jid]) {
        if !matches!(Spot::of(key), Some(Spot::Queue | Spot::Lane)) {
            return;
        }
        let is_checked =
            |jid: &&Jid| self.jobs.get(jid).is_none_or(|entry| entry.is_single() && entry.continued_at.is_none());
        let before = Vec::from_iter(self.contents.get(key).into_iter().flatten().filter(is_checked));
        let after = Vec::from_iter(after.iter().filter(is_checked));
        let was_there = BTreeSet::from_iter(before.iter().copied());
        let staying = Vec::from_iter(after.iter().copied().filter(|jid| was_there.contains(jid)));
        assert!(before.ends_with(&staying), "{key:?} goes from {before:?} to {after:?}");

        let (mut passed, mut last_returned) = (0, None::<&Take>);
        for jid in &after {
            if was_there.contains(jid) {
                passed += 1;
                continue;
            }
            let entry = self.jobs.get(jid);
            let is_held = |entry: &&Entry| entry.places.iter().any(|place| Spot::of(place) == Some(Spot::Held));
            match entry.filter(is_held).and_then(|entry| entry.takes.last()) {
                // A job that sidekiq-throttled refuses goes behind those that a crash has returned.
                Some(take) if take.source == key && entry.is_some_and(|entry| entry.class == THROTTLED) => {}
                Some(take) if take.source == key => {
                    assert_eq!(passed, 0, "{jid:?} is handed back behind other jobs of {key:?}");
                    let is_in_order = last_returned.is_none_or(|last| last.serial < take.serial);
                    assert!(is_in_order, "{jid:?} is handed back to {key:?} out of order");
                    last_returned = Some(take);
                }
                // Recovery puts a suspect at the front of another level's lane.
                Some(take) if Spot::of(&take.source) == Some(Spot::Lane) => {}
                _ => assert_eq!(passed, staying.len(), "{jid:?} joins {key:?} ahead of other jobs"),
            }
        }
    }

    /// Jobs that go from one queue through the same lanes are taken to run in the order in which they left the queue.
    pub(super) fn check_turn(&mut self, jid: Jid) {
        let entry = &self.jobs[&jid];
        let [from_queue, from_lane] = &entry.takes[..] else { return };
        let has_gone_straight =
            Spot::of(&from_queue.source) == Some(Spot::Queue) && Spot::of(&from_lane.source) == Some(Spot::Lane);
        let sorted_at =
            entry.arrivals.iter().find(|(_, key)| *key == from_lane.source).map_or(from_lane.at, |(at, _)| *at);
        let is_prompt = sorted_at - from_queue.at < seconds(SORTING_SECONDS);
        // Any pool may send a suspect to a waitlist at any time.
        let is_suspect = entry.job.raw(suspect::KEY).is_some();
        // A pool cannot keep others from a queue for a class that it does not yet know to be held back.
        let is_unforeseen =
            (self.is_throttled_late && entry.class == THROTTLED) || self.rules.have_changed(from_queue.at..=sorted_at);
        if is_suspect
            || is_unforeseen
            || !(has_gone_straight && is_prompt && entry.is_single() && self.is_under_todays_rules(entry))
        {
            return;
        }
        let others = self.orders.0.entry(vec![from_queue.source.clone(), from_lane.source.clone()]).or_default();
        let earlier = others.range(..from_queue.serial).next_back().map(|(_, last)| *last);
        let later = others.range(from_queue.serial..).next().map(|(_, last)| *last);
        let is_in_order = earlier < Some(from_lane.serial) && later.is_none_or(|later| from_lane.serial <= later);
        assert!(is_in_order, "{jid:?} has changed places on its way to {:?}", from_lane.source);
        others.insert(from_queue.serial, from_lane.serial);
    }
}
