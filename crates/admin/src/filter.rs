//! Which jobs a request is about.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use clap::Args;
use posse_catalog::{Catalog, Query, closest};
use posse_job::key::Key;
use posse_job::{Job, batch};
use posse_protocol::Set;
use posse_store::{Location, Scope, Stored};

use crate::{Admin, Error, KeyPaths, invalid};

#[derive(Args, Clone, Default)]
pub struct Filter {
    /// retry, schedule, dead, or a queue's name; write queue:retry for a queue named like a set [default: all]
    #[arg(value_name = "PLACE")]
    pub places: Vec<String>,
    /// Only the job with this id; may be repeated
    #[arg(long, help_heading = "Filters")]
    pub jid: Vec<String>,
    /// Only jobs of this class; may be repeated
    #[arg(long, help_heading = "Filters")]
    pub class: Vec<String>,
    /// Only jobs with this key: its text, or the #id that `posse status` shows; may be repeated
    #[arg(long, help_heading = "Filters", allow_hyphen_values = true)]
    pub key: Vec<Key>,

    /// Only the jobs of this batch and its children; may be repeated
    #[arg(long, value_name = "BID", help_heading = "Filters", allow_hyphen_values = true)]
    pub batch: Vec<String>,

    /// Only jobs whose last error has this in its class or message
    #[arg(long, value_name = "TEXT", help_heading = "Filters")]
    pub error: Option<String>,
    /// Only jobs whose last error is of exactly this class
    #[arg(long, value_name = "NAME", help_heading = "Filters")]
    pub error_class: Option<String>,

    /// Only jobs of the classes that this worker matching query selects
    #[arg(long = "where", value_name = "QUERY", help_heading = "Filters")]
    pub query: Option<Query>,
}

/// A filter, with all that it needs to judge a job.
pub(crate) struct Matcher<'a> {
    filter: Filter,
    catalog: &'a Catalog,
    pub paths: KeyPaths<'a>,
    bids: BTreeSet<String>,
    pub scope: Scope,
}

impl Filter {
    /// Whether it would match every job in its places.
    pub fn is_open(&self) -> bool {
        self.jid.is_empty() && self.has_only_jids()
    }

    pub(crate) fn has_only_jids(&self) -> bool {
        let Self { places: _, jid: _, class, key, batch, error, error_class, query } = self;
        class.is_empty()
            && key.is_empty()
            && batch.is_empty()
            && error.is_none()
            && error_class.is_none()
            && query.is_none()
    }

    fn scope(&self) -> Scope {
        let keys = self.key.iter().map(|key| key.id).collect();
        if self.places.is_empty() {
            return Scope { sets: Set::ALL.into(), queues: None, keys };
        }
        let (mut sets, mut queues) = (Vec::new(), Vec::new());
        for place in &self.places {
            match location(place) {
                Location::Set(set) if !sets.contains(&set) => sets.push(set),
                Location::Queue(queue) if !queues.contains(&queue) => queues.push(queue),
                _ => {}
            }
        }
        Scope { sets, queues: Some(queues), keys }
    }
}

impl Matcher<'_> {
    /// A payload that cannot be read matches only if nothing is asked of it.
    pub fn matches(&self, location: &Location, job: Option<&Job>) -> bool {
        let filter = &self.filter;
        if !filter.key.is_empty() && self.paths.key_at(location, job).is_none_or(|key| !filter.key.contains(&key)) {
            return false;
        }
        let Some(job) = job else { return Filter { key: Vec::new(), ..filter.clone() }.is_open() };
        let is_among = |names: &[String], name: &str| names.is_empty() || names.iter().any(|other| other == name);
        let has_error = |words: &String| {
            ["error_class", "error_message"].iter().any(|key| job.text(key).is_some_and(|text| text.contains(words)))
        };
        // A child's callback is in its parent, but should run when the batch is cancelled.
        let is_member = || job.raw(batch::CALLBACK_KEY).is_none() || matches!(location, Location::Set(_));
        is_among(&filter.jid, &job.jid())
            && is_among(&filter.class, &job.class())
            && (self.bids.is_empty()
                || (job.text(batch::KEY).is_some_and(|bid| self.bids.contains(&*bid)) && is_member()))
            && filter.error_class.as_ref().is_none_or(|class| job.text("error_class").unwrap_or_default() == *class)
            && filter.error.as_ref().is_none_or(has_error)
            && filter.query.as_ref().is_none_or(|query| query.matches(&self.catalog.describe(&job.class())))
    }
}

impl<'a> Admin<'a> {
    /// Takes each of the filter's places that is none to be a jid.
    pub async fn find_jids(&mut self, filter: &mut Filter) -> Result<(), Error> {
        let queues = self.store.full_queues().await?;
        let queues = self.overview(queues).await?.queues;
        let is_jid = |word: &mut String| match location(word) {
            Location::Queue(name) => *name == **word && queues.iter().all(|queue| queue.name != name),
            _ => false,
        };
        filter.jid.extend(filter.places.extract_if(.., is_jid));
        Ok(())
    }

    /// Warns of whatever in the filter looks like a mistake.
    pub(crate) async fn vet(&mut self, filter: &Filter) -> Result<Matcher<'a>, Error> {
        let matcher = self.matcher(filter).await?;
        let warnings = filter.query.iter().flat_map(|query| query.warnings(matcher.catalog));
        warnings.for_each(|warning| self.watcher.warn(warning.to_string()));
        if !filter.key.is_empty() {
            matcher.paths.check(None, self.watcher);
        }
        self.warn_of_unused_queues(&matcher.scope).await.map(|()| matcher)
    }

    pub(crate) async fn matcher(&mut self, filter: &Filter) -> Result<Matcher<'a>, Error> {
        let (catalog, mut bids) = (&self.settings.router.catalog, BTreeSet::new());
        // With no catalogue, every class would pass for one of low urgency.
        if filter.query.is_some() && catalog.entries().is_empty() {
            return invalid("--where needs a catalogue; pass --catalog or --config");
        }
        for bid in &filter.batch {
            bids.extend(self.store.batch_family(bid).await?);
        }
        let paths = KeyPaths::new(&self.overview([].into()).await?, self.settings);
        Ok(Matcher { filter: filter.clone(), catalog, paths, bids, scope: filter.scope() })
    }

    /// Shows `visit` each stored job that matches.
    pub(crate) async fn walk(
        &mut self,
        matcher: &Matcher<'_>,
        mut visit: impl FnMut(&Location, &Stored, Option<Job>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let watcher = self.watcher;
        watcher.begin("Reading", self.store.count(&matcher.scope).await?);
        let each = |location: &Location, stored: Stored| {
            watcher.step();
            let job = Job::parse(&stored.payload).ok();
            match matcher.matches(location, job.as_ref()) {
                _ if watcher.is_interrupted() => ControlFlow::Break(()),
                true => visit(location, &stored, job),
                false => ControlFlow::Continue(()),
            }
        };
        let walked = self.store.walk(&matcher.scope, each).await;
        watcher.end();
        Ok(walked?)
    }

    async fn warn_of_unused_queues(&mut self, scope: &Scope) -> Result<(), Error> {
        let Some(named) = scope.queues.as_ref().filter(|named| !named.is_empty()) else { return Ok(()) };
        let in_use = self.overview(named.iter().cloned().collect()).await?.queues;
        let in_use = in_use.iter().filter(|queue| queue.total() > 0 || queue.listeners > 0);
        let in_use = Vec::from_iter(in_use.map(|queue| &*queue.name));
        for name in named.iter().filter(|name| !in_use.contains(&&***name)) {
            let meant = closest(name, in_use.iter().copied()).map(|meant| format!("; did you mean {meant}?"));
            let advice = meant.unwrap_or_else(|| "; the other places are retry, schedule and dead".into());
            self.watcher.warn(format!("the queue {name} has no jobs and no listener{advice}"));
        }
        Ok(())
    }
}

fn location(place: &str) -> Location {
    match place {
        "schedule" | "scheduled" => Location::Set(Set::Schedule),
        "retry" => Location::Set(Set::Retry),
        "dead" => Location::Set(Set::Dead),
        _ => Location::Queue(place.strip_prefix("queue:").unwrap_or(place).into()),
    }
}
