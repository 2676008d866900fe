//! What operators have paused or limited. Every pool on a Redis obeys it.

use std::{collections::BTreeMap, fmt};

use posse_catalog::{Catalog, Query, QueueName};
use posse_config::{Limits, Rate};
use posse_job::Timestamp;

use crate::place::Waitlist;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls {
    /// It changes with every change, and is empty when there is nothing else.
    pub version: String,
    pub pauses: Vec<Pause>,
    /// Limits that replace those of the settings. `None` lifts one.
    pub concurrency: BTreeMap<String, Option<u32>>,
    pub rates: BTreeMap<String, Option<Rate>>,
    /// Every waitlist that holds a job, and perhaps some that do not.
    pub waitlists: Vec<Waitlist>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pause {
    pub target: Target,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Queue(QueueName),
    Class(String),
    /// Each daemon applies it to its own catalogue.
    Query(Query),
}

impl Controls {
    /// The pauses that have not run out.
    pub fn paused(&self, now: Timestamp) -> impl Iterator<Item = &Pause> {
        self.pauses.iter().filter(move |pause| pause.until.is_none_or(|until| until > now))
    }

    pub fn limits(&self, class: &str, configured: Limits) -> Limits {
        Limits {
            concurrency: self.concurrency.get(class).copied().unwrap_or(configured.concurrency),
            rate: self.rates.get(class).copied().unwrap_or(configured.rate),
        }
    }
}

impl Target {
    /// The flag that names it, and its value.
    pub fn parts(&self) -> (&'static str, String) {
        match self {
            Self::Queue(name) => ("queue", name.to_string()),
            Self::Class(name) => ("class", name.clone()),
            Self::Query(query) => ("where", query.to_string()),
        }
    }

    pub fn covers_queue(&self, queue: &QueueName) -> bool {
        matches!(self, Self::Queue(name) if name == queue)
    }

    pub fn covers_class(&self, class: &str, catalog: &Catalog) -> bool {
        match self {
            Self::Queue(_) => false,
            Self::Class(name) => name == class,
            Self::Query(query) => query.matches(&catalog.describe(class)),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue(name) => write!(f, "the queue {name}"),
            Self::Class(name) => write!(f, "the class {name}"),
            Self::Query(query) => write!(f, "the classes where {query}"),
        }
    }
}
