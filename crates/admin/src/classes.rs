//! Each class: what it is, where it goes, and how its runs have gone lately.

use std::collections::BTreeSet;

use posse_catalog::Query;
use posse_config::Limits;
use posse_job::Timestamp;
use serde::Serialize;

use crate::{Admin, Error};

/// The figures are of about the last hour.
#[derive(Debug, Serialize)]
pub struct Class {
    pub name: String,
    pub runs: u64,
    pub failed: u64,
    /// Runs a second.
    pub rate: f64,
    pub p50_s: Option<f64>,
    pub p95_s: Option<f64>,
    pub p99_s: Option<f64>,
    /// From the catalogue, as a worker query would write them.
    pub attributes: Vec<String>,
    /// Where the routing rules send it, if it is in the catalogue.
    pub queue: Option<String>,
    pub limits: Limits,
    pub paused: bool,
}

impl Admin<'_> {
    /// Those that have run, are in the catalogue or have options, the busiest first.
    ///
    /// `search` is a worker query, or else a part of a name.
    pub async fn classes(&mut self, search: &str) -> Result<Vec<Class>, Error> {
        let query = match search.contains('=') || search == "*" {
            true => Some(search.parse::<Query>().map_err(|error| Error::Invalid(error.to_string()))?),
            false => None,
        };
        let ((runs, seconds), overview) = (self.store.class_runs().await?, self.overview([].into()).await?);
        let (router, limits) = (&self.settings.router, overview.limits());
        let listed = router.catalog.entries().iter().filter_map(|entry| entry.worker_name.as_ref());
        let names =
            BTreeSet::from_iter(runs.keys().chain(limits.keys()).chain(self.settings.workers.keys()).chain(listed));
        let is_wanted = |name: &&String| match &query {
            Some(query) => query.matches(&router.catalog.describe(name)),
            None => name.to_lowercase().contains(&search.to_lowercase()),
        };
        let describe = |name: &String| {
            let (runs, entry) = (runs.get(name).cloned().unwrap_or_default(), router.catalog.find(name));
            let attributes = entry.into_iter().flat_map(|entry| {
                let named = [
                    ("urgency", &entry.urgency),
                    ("feature_category", &entry.feature_category),
                    ("resource_boundary", &entry.resource_boundary),
                ];
                let named = named.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value.as_ref()?)));
                named.chain(entry.tags.iter().map(|tag| format!("tags={tag}")))
            });
            Class {
                name: name.clone(),
                runs: runs.total(),
                failed: runs.failed(),
                rate: runs.total() as f64 / seconds as f64,
                p50_s: runs.percentile(0.5),
                p95_s: runs.percentile(0.95),
                p99_s: runs.percentile(0.99),
                attributes: attributes.collect(),
                queue: entry.map(|_| router.route(name).queue.to_string()),
                limits: limits.get(name).copied().unwrap_or_default(),
                paused: overview
                    .controls
                    .paused(Timestamp::now())
                    .any(|pause| pause.target.covers_class(name, &router.catalog)),
            }
        };
        let mut classes = Vec::from_iter(names.into_iter().filter(is_wanted).map(describe));
        classes.sort_by_key(|class| std::cmp::Reverse(class.runs));
        Ok(classes)
    }
}
