//! Which jobs a `posse jobs` command is about.

use std::ops::ControlFlow;

use clap::Args;
use indicatif::ProgressBar;
use posse_catalog::{Catalog, Query, closest};
use posse_job::{Job, key::Key};
use posse_protocol::Set;
use posse_store::{Location, Scope, Store, Stored};

use crate::keys::KeyPaths;
use crate::terminal::{progress, remark};

#[derive(Args)]
pub struct Filter {
    /// retry, schedule, dead, or a queue's name; write queue:retry for a queue named like a set [default: all]
    #[arg(value_name = "PLACE")]
    pub places: Vec<String>,
    /// Only the job with this id; may be repeated
    #[arg(long, help_heading = "Filters")]
    pub jid: Vec<String>,
    /// Only jobs of this class; may be repeated
    #[arg(long, help_heading = "Filters")]
    class: Vec<String>,
    /// Only jobs with this key: its text, or the #id that `posse status` shows; may be repeated
    #[arg(long, help_heading = "Filters", allow_hyphen_values = true)]
    pub key: Vec<Key>,

    /// Only jobs whose last error has this in its class or message
    #[arg(long, value_name = "TEXT", help_heading = "Filters")]
    error: Option<String>,
    /// Only jobs of the classes that this worker matching query selects
    #[arg(long = "where", value_name = "QUERY", help_heading = "Filters")]
    query: Option<Query>,
}

impl Filter {
    /// Refuses a query that has no catalogue to select from, where every class would pass for one of low urgency.
    pub fn check(&self, catalog: &Catalog) -> anyhow::Result<()> {
        let Some(query) = &self.query else { return Ok(()) };
        anyhow::ensure!(!catalog.entries().is_empty(), "--where needs a catalogue; pass --catalog or --config");
        query.warnings(catalog).iter().for_each(|warning| remark(format_args!("warning: {warning}")));
        Ok(())
    }

    pub fn scope(&self) -> Scope {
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

    /// A payload that cannot be read matches only if nothing is asked of it.
    pub fn matches(&self, location: &Location, job: Option<&Job>, catalog: &Catalog, paths: &KeyPaths<'_>) -> bool {
        if !self.key.is_empty() && paths.key_at(location, job).is_none_or(|key| !self.key.contains(&key)) {
            return false;
        }
        let Some(job) = job else {
            return self.jid.is_empty() && self.class.is_empty() && self.error.is_none() && self.query.is_none();
        };
        let is_among = |names: &[String], name: &str| names.is_empty() || names.iter().any(|other| other == name);
        let has_error = |words: &String| {
            ["error_class", "error_message"].iter().any(|key| job.text(key).is_some_and(|text| text.contains(words)))
        };
        is_among(&self.jid, &job.jid())
            && is_among(&self.class, &job.class())
            && self.error.as_ref().is_none_or(has_error)
            && self.query.as_ref().is_none_or(|query| query.matches(&catalog.describe(&job.class())))
    }

    /// Shows `visit` each job that matches, under a progress bar.
    pub async fn walk(
        &self,
        store: &mut Store,
        scope: &Scope,
        (catalog, paths): (&Catalog, &KeyPaths<'_>),
        mut visit: impl FnMut(&Location, &Stored, Option<Job>, &ProgressBar) -> ControlFlow<()>,
    ) -> anyhow::Result<()> {
        warn_of_strangers(store, scope).await?;
        if !self.key.is_empty() {
            paths.check(None);
        }
        let bar = progress("Reading", store.count(scope).await?);
        let each = |location: &Location, stored: Stored| {
            bar.inc(1);
            let job = Job::parse(&stored.payload).ok();
            if self.matches(location, job.as_ref(), catalog, paths) {
                visit(location, &stored, job, &bar)
            } else {
                ControlFlow::Continue(())
            }
        };
        store.walk(scope, each).await?;
        bar.finish_and_clear();
        Ok(())
    }
}

async fn warn_of_strangers(store: &mut Store, scope: &Scope) -> anyhow::Result<()> {
    let Some(named) = scope.queues.as_ref().filter(|named| !named.is_empty()) else { return Ok(()) };
    let in_use = store.overview(named.iter().cloned().collect()).await?.queues;
    let in_use = Vec::from_iter(
        in_use.iter().filter(|queue| queue.total() > 0 || queue.listeners > 0).map(|queue| &*queue.name),
    );
    for name in named.iter().filter(|name| !in_use.contains(&&***name)) {
        let meant = closest(name, in_use.iter().copied()).map(|meant| format!("; did you mean {meant}?"));
        let advice = meant.unwrap_or_else(|| "; the other places are retry, schedule and dead".into());
        remark(format_args!("warning: the queue {name} has no jobs and no listener{advice}"));
    }
    Ok(())
}

pub fn location(place: &str) -> Location {
    match place {
        "schedule" | "scheduled" => Location::Set(Set::Schedule),
        "retry" => Location::Set(Set::Retry),
        "dead" => Location::Set(Set::Dead),
        _ => Location::Queue(place.strip_prefix("queue:").unwrap_or(place).into()),
    }
}
