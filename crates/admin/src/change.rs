//! Retrying and removing stored jobs, each in one step.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use posse_job::report::Ended;
use posse_job::{Job, TimeUnit, Timestamp, due};
use posse_protocol::Put;
use posse_store::{Edit, Editor, Location, Stored};

use crate::filter::Matcher;
use crate::{Admin, Error, Filter, Watcher, invalid};

/// How many classes are counted by name.
const MAX_CLASSES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Retry,
    Delete,
    /// To delete, and to stop those that are running.
    Cancel,
}

/// The jobs that an action would change, by class.
#[derive(Default)]
pub struct Matches(pub BTreeMap<String, usize>);

impl Matches {
    pub fn total(&self) -> usize {
        self.0.values().sum()
    }

    fn add(&mut self, job: Option<&Job>) {
        let class = job.map_or_else(|| "(unreadable)".into(), |job| format!("{:.200}", job.class()));
        let has_row = self.0.len() < MAX_CLASSES || self.0.contains_key(&class);
        *self.0.entry(if has_row { class } else { "(others)".into() }).or_default() += 1;
    }
}

impl<'a> Admin<'a> {
    pub async fn matches(&mut self, action: Action, filter: &Filter) -> Result<Matches, Error> {
        let matcher = narrow(self.vet(filter).await?, action, filter)?;
        let (mut matches, mut unreadable, mut in_pools) = (Matches::default(), 0, 0);
        let count = |location: &Location, _: &Stored, job: Option<Job>| {
            match (location, &job) {
                (Location::Pool(..), _) => in_pools += 1,
                (_, None) if action == Action::Retry => unreadable += 1,
                _ => matches.add(job.as_ref()),
            }
            ControlFlow::Continue(())
        };
        self.walk(&matcher, count).await?;
        if action == Action::Cancel {
            self.held(&matcher).await?.iter().for_each(|job| matches.add(Some(job)));
        } else if in_pools > 0 {
            self.watcher.warn(format!("{in_pools} jobs are held by pools, and stay there"));
        }
        if unreadable > 0 {
            self.watcher.warn(format!("{unreadable} payloads cannot be read, and stay where they are"));
        }
        Ok(matches)
    }

    /// Retries or deletes the stored jobs that match, of which about `expected` do. Says how many.
    pub async fn change(&mut self, action: Action, filter: &Filter, expected: usize) -> Result<usize, Error> {
        let matcher = narrow(self.matcher(filter).await?, action, filter)?;
        self.watcher.begin("Changing", expected);
        let changed = self.edit(action, &matcher, |_| true).await;
        self.watcher.end();
        changed
    }

    pub(crate) async fn edit(
        &mut self,
        action: Action,
        matcher: &Matcher<'a>,
        is_wanted: impl FnMut(&Job) -> bool,
    ) -> Result<usize, Error> {
        // A job that it enqueues may carry only whole milliseconds.
        let (time_unit, began) = (self.store.apps_time_unit().await?, Timestamp::now().to_millisecond());
        let mut changer = Changer { action, matcher, is_wanted, began, time_unit, watcher: self.watcher, changed: 0 };
        Editor::new(self.store).edit(&matcher.scope, &mut changer).await?;
        Ok(changer.changed)
    }
}

/// Leaves out the places where the action makes no sense, and refuses a filter that would take all of Redis.
pub(crate) fn narrow<'a>(mut matcher: Matcher<'a>, action: Action, filter: &Filter) -> Result<Matcher<'a>, Error> {
    let is_vague =
        filter.places.is_empty() && filter.jid.is_empty() && filter.key.is_empty() && filter.batch.is_empty();
    match action {
        Action::Cancel if filter.places.is_empty() && filter.is_open() => invalid("name a jid, a queue or a filter")?,
        Action::Cancel if filter.places.is_empty() => matcher.scope.sets.retain(|set| set.key() != "dead"),
        Action::Cancel => {}
        _ if is_vague => invalid("name a place, such as dead, or a --jid, --key or --batch")?,
        Action::Retry if matcher.scope.queues.as_ref().is_some_and(|named| !named.is_empty()) => {
            invalid("jobs in a queue are waiting to run already; name retry, schedule or dead")?;
        }
        Action::Retry => matcher.scope.queues = Some(Vec::new()),
        Action::Delete => {}
    }
    Ok(matcher)
}

struct Changer<'a, F> {
    action: Action,
    matcher: &'a Matcher<'a>,
    is_wanted: F,
    began: Timestamp,
    time_unit: TimeUnit,
    watcher: &'a dyn Watcher,
    changed: usize,
}

impl<F: FnMut(&Job) -> bool> Edit for Changer<'_, F> {
    fn choose(&mut self, location: &Location, stored: &Stored) -> Option<Put> {
        let job = Job::parse(&stored.payload).ok();
        if !self.matcher.matches(location, job.as_ref()) || !job.as_ref().is_none_or(&mut self.is_wanted) {
            return None;
        }
        match self.action {
            Action::Delete => return Some(Put::removal(Ended::Deleted, job.as_ref())),
            Action::Cancel => return Some(Put::removal(Ended::Cancelled, job.as_ref())),
            Action::Retry => {}
        }
        // A job that this command enqueued may have failed again, and be back already.
        let has_run_since =
            |job: &Job| job.time("enqueued_at").is_some_and(|at| (self.began..Timestamp::now()).contains(&at));
        let job = job.filter(|job| !has_run_since(job))?;
        // As in Sidekiq, a retry by hand uses none of the job's own.
        let count = job.get::<i64>("retry_count").map(|count| count.saturating_sub(1));
        let edit = count.into_iter().fold(job.edit().remove("at"), |edit, count| edit.set("retry_count", count));
        Some(Put::push(due::prepare(&edit.finish(), Timestamp::now(), self.time_unit), Timestamp::now()))
    }

    fn moved(&mut self, _: &Location, _: &Put) {
        self.changed += 1;
        self.watcher.step();
    }

    fn is_cancelled(&self) -> bool {
        self.watcher.is_interrupted()
    }
}
