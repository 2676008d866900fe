//! The batches of a scenario, and the check that their counts and callbacks were right.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use posse_job::batch::{self, BatchEvent};
use posse_job::due::Push;
use posse_job::{Job, Timestamp};
use posse_protocol::{Moment, Put};
use posse_store::{Additions, Stub};

use crate::ledger::{Entry, Ledger};
use crate::redis::{Keyspace, Value};
use crate::work::{Jid, stamped};

#[derive(Clone, Debug)]
pub struct Plan {
    pub bid: String,
    pub jobs: Vec<Job>,
    pub callbacks: Vec<(BatchEvent, Job)>,
    pub children: Vec<Plan>,
}

impl Plan {
    /// Adds it and its descendants.
    pub fn add_to(&self, additions: &mut Additions, parent: Option<&str>, now: Timestamp) {
        let within = |job: &Job, bid: Option<&str>| {
            bid.into_iter().fold(job.edit(), |edit, bid| edit.set(batch::KEY, bid)).finish()
        };
        additions.new.push(Stub {
            bid: self.bid.clone(),
            parent: parent.map(String::from),
            callbacks: self.callbacks.iter().map(|(event, job)| (*event, within(job, parent))).collect(),
            lasts: (Duration::from_secs(30 * 86_400), Duration::from_secs(86_400)),
            ..Stub::default()
        });
        let push =
            |job: &Job| Put::push(Push::Now(job.queue(), within(&stamped(job, now, true), Some(&self.bid))), now);
        additions.jobs.extend(self.jobs.iter().map(push));
        self.children.iter().for_each(|child| child.add_to(additions, Some(&self.bid), now));
    }

    /// Called when all work is done. It says nothing of a batch that Redis never had, or has lost writes of.
    pub fn check(&self, ledger: &Ledger, keyspace: &Keyspace, pushed: &Range<Moment>) {
        let Some(Value::Hash(hash)) = keyspace.values.get(format!("posse:2:batch:{}", self.bid).as_bytes()) else {
            return;
        };
        if self.awaited(ledger).iter().any(|entry| entry.was_rolled_back) || ledger.has_lost_writes(pushed.clone()) {
            return;
        }
        let count = |name: &'static str| str::from_utf8(&hash[&Bytes::from(name)]).unwrap().parse::<usize>().unwrap();
        let own = Vec::from_iter(self.jobs.iter().map(|job| &ledger.jobs[&Jid::of_job(job)]));
        let having = |holds: fn(&Entry) -> bool| own.iter().filter(|entry| holds(entry)).count();
        let (bid, dropped) = (&self.bid, count("cancelled") + count("expired"));
        assert_eq!(count("total"), own.len(), "the total of {bid}");
        assert_eq!(count("dead"), having(Entry::is_dead), "the dead of {bid}");
        assert_eq!(count("succeeded") + dropped + count("dead"), own.len(), "the endings of {bid}");
        let is_cancelled = |job: &&Job| ledger.cancellations.contains_key(&Jid::of_job(job));
        let surely_dropped = having(|entry| entry.was_dropped && !entry.is_done());
        let may_be_dropped = surely_dropped + self.jobs.iter().filter(is_cancelled).count();
        assert!((surely_dropped..=may_be_dropped).contains(&dropped), "{bid} counts {dropped} jobs as dropped");
        assert!(count("succeeded") <= having(Entry::is_done), "{bid} counts too many as done");

        let awaited = self.awaited(ledger);
        let has_death = awaited.iter().any(|entry| entry.is_dead());
        let is_spoilt = has_death || count("cancelled") + count("other_cancelled") > 0;
        for (event, job) in &self.callbacks {
            let callback = ledger.jobs.get(&Jid::of_job(job));
            if callback.is_some_and(|entry| entry.was_rolled_back) {
                continue;
            }
            let is_due = match event {
                BatchEvent::Success => !is_spoilt,
                BatchEvent::Death => has_death,
                _ => true,
            };
            assert_eq!(callback.map_or(0, |entry| entry.births), u32::from(is_due), "the {event:?} of {bid}");
            let Some(at) = callback.map(|entry| entry.arrivals[0].0) else { continue };
            // Like the death handlers, callbacks do not wait while `dead` refuses a job that has died.
            let is_refused = |entry: &Entry| entry.is_dead() && ledger.refused.contains("dead");
            let has_ended = |entry: &&Entry| entry.had_ended(at) || is_refused(entry);
            let is_in_time = match event {
                BatchEvent::Complete => own.iter().all(|entry| entry.first_ended_at <= at || has_ended(entry)),
                BatchEvent::Death => awaited.iter().any(|entry| entry.is_dead() && has_ended(entry)),
                _ => awaited.iter().all(has_ended),
            };
            assert!(is_in_time, "the {event:?} of {bid} is early");
        }
        self.children.iter().for_each(|child| child.check(ledger, keyspace, pushed));
    }

    /// Its jobs, and the jobs and callbacks of its descendants.
    fn awaited<'a>(&self, ledger: &'a Ledger) -> Vec<&'a Entry> {
        let callbacks = self.children.iter().flat_map(|child| &child.callbacks).map(|(_, job)| job);
        let near = self.jobs.iter().chain(callbacks).filter_map(|job| ledger.jobs.get(&Jid::of_job(job)));
        near.chain(self.children.iter().flat_map(|child| child.awaited(ledger))).collect()
    }
}
