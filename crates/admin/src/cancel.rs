//! Cancelling: stored jobs are removed, and pools are asked to stop those that they hold.
//!
//! A job may move between the two at any time, so both are done again until neither finds anything.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use posse_job::{Job, Timestamp};
use posse_protocol::Source;
use posse_protocol::exchange::Cancellation;
use posse_store::{CANCELLATION_LASTS, Location, Stored};
use serde::Serialize;

use crate::change::narrow;
use crate::filter::Matcher;
use crate::{Action, Admin, Error, Filter, counted, grouped};

/// How long a request stands while its answer is awaited. Pools look at each job's jid for that long.
const WHILE_WAITING: Duration = Duration::from_secs(600);
const MAX_PASSES: usize = 10;

/// What became of the jobs.
#[derive(Debug, Default, Serialize)]
pub struct Cancelled {
    /// Those that were taken from a queue, a waitlist or a set.
    pub removed: usize,
    /// Those that a pool held, which most likely were running.
    pub stopped: usize,
    /// Those that ended well before they could be stopped.
    pub finished: usize,
    /// The jids of those that have not stopped yet. They stay cancelled.
    pub stopping: Vec<String>,
    /// The named jids that match no job. A job that comes with one of them within 30 days is dropped.
    pub absent: Vec<String>,
}

impl std::fmt::Display for Cancelled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { removed, stopped, finished, .. } = self;
        let [running, waiting, late] = [stopped, removed, finished].map(|count| grouped(*count as u64));
        write!(f, "Cancelled {}: {running} running and {waiting} waiting.", counted(removed + stopped, "job"))?;
        if *finished > 0 { write!(f, " {late} finished before they could be stopped.") } else { Ok(()) }
    }
}

impl<'a> Admin<'a> {
    /// Waits for up to `patience`. A job that is created meanwhile is left alone, unless it is named or in a batch.
    pub async fn cancel(&mut self, filter: &Filter, patience: Duration) -> Result<Cancelled, Error> {
        let matcher = narrow(self.matcher(filter).await?, Action::Cancel, filter)?;
        let (began, deadline) = (Timestamp::now(), Instant::now() + patience);
        let is_named = !(filter.jid.is_empty() && filter.batch.is_empty());
        // The named jids that no job has been seen to have.
        let mut unseen = BTreeSet::from_iter(filter.jid.iter().cloned());
        let mut is_wanted = |job: &Job| {
            unseen.remove(&*job.jid());
            is_named || job.time("created_at").is_none_or(|at| at <= began)
        };
        let (mut outcome, mut asked) = (Cancelled::default(), BTreeSet::new());
        for pass in 0..MAX_PASSES {
            let held = self.held(&matcher).await?;
            let held = held.iter().filter(|job| is_wanted(job)).map(|job| job.jid().into_owned());
            let mut new = Vec::from_iter(held.filter(|jid| !jid.is_empty() && !asked.contains(jid)));
            // A job that is named may be found in the hands of any pool, however it gets there.
            let are_all_held = !filter.jid.is_empty() && filter.jid.iter().all(|jid| new.contains(jid));
            if pass == 0 && filter.has_only_jids() && filter.places.is_empty() {
                new.clone_from(&filter.jid);
            }
            self.store.ask_to_cancel(&new, WHILE_WAITING).await?;
            asked.extend(new.iter().cloned());

            let removed = if are_all_held { 0 } else { self.edit(Action::Cancel, &matcher, &mut is_wanted).await? };
            outcome.removed += removed;
            if removed > 0 {
                self.store.ask_to_cancel(&[], WHILE_WAITING).await?;
            }
            outcome.stopping = self.await_answers(&mut asked, &mut outcome, deadline).await?;
            let has_all =
                !filter.jid.is_empty() && outcome.removed + outcome.stopped + outcome.finished >= filter.jid.len();
            if has_all
                || (new.is_empty() && removed == 0)
                || !outcome.stopping.is_empty()
                || self.watcher.is_interrupted()
            {
                break;
            }
        }
        // The app may keep a job in a store of its own and push it later, as GitLab's concurrency limit does.
        outcome.absent = self.without_dead(asked.intersection(&unseen).cloned().collect()).await?;
        let standing = [&outcome.stopping[..], &outcome.absent].concat();
        for jid in asked.iter().filter(|jid| !standing.contains(jid)) {
            self.store.withdraw_cancellation(jid).await?;
        }
        if !standing.is_empty() {
            self.store.ask_to_cancel(&standing, CANCELLATION_LASTS).await?;
        }
        Ok(outcome)
    }

    /// Leaves out the jids of dead jobs, which an operator may yet retry.
    async fn without_dead(&mut self, mut jids: Vec<String>) -> Result<Vec<String>, Error> {
        if !jids.is_empty() {
            let filter = Filter { places: vec!["dead".into()], jid: jids.clone(), ..Filter::default() };
            let matcher = self.matcher(&filter).await?;
            let leave_out = |_: &Location, _: &Stored, job: Option<Job>| {
                jids.retain(|jid| job.as_ref().is_none_or(|job| job.jid() != *jid));
                ControlFlow::Continue(())
            };
            self.walk(&matcher, leave_out).await?;
        }
        Ok(jids)
    }

    /// The jobs that match and that pools hold.
    pub(crate) async fn held(&mut self, matcher: &Matcher<'a>) -> Result<Vec<Job>, Error> {
        let mut found = Vec::new();
        let visit = |source: &Source, job: Job| {
            let (location, is_covered) = match source {
                Source::Due(set) => (Location::Set(*set), matcher.scope.sets.contains(set)),
                _ => {
                    let queue = source.queue().cloned().unwrap_or_else(|| job.queue());
                    let is_covered = matcher.scope.covers(&queue);
                    (source.lane().cloned().map_or(Location::Queue(queue), Location::Lane), is_covered)
                }
            };
            found.extend((is_covered && matcher.matches(&location, Some(&job))).then_some(job));
        };
        self.store.held_jobs(visit).await?;
        Ok(found)
    }

    /// Counts and forgets those that are answered, until no pool holds the rest. Gives any that one still does.
    async fn await_answers(
        &mut self,
        asked: &mut BTreeSet<String>,
        outcome: &mut Cancelled,
        deadline: Instant,
    ) -> Result<Vec<String>, Error> {
        let mut pause = Duration::from_millis(20);
        loop {
            let mut held = BTreeSet::new();
            self.store.held_jobs(|_, job| held.extend(asked.get(&*job.jid()).cloned())).await?;
            for jid in asked.clone() {
                match self.store.cancellation(&jid).await? {
                    Some(Cancellation::Cancelled) => outcome.stopped += 1,
                    Some(Cancellation::Finished) => outcome.finished += 1,
                    Some(Cancellation::Asked) | None => continue,
                }
                _ = (asked.remove(&jid), held.remove(&jid));
            }
            if held.is_empty() || Instant::now() >= deadline || self.watcher.is_interrupted() {
                return Ok(held.into_iter().collect());
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(250));
        }
    }
}
