//! What operators have paused or limited. Every pool on a Redis obeys it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use posse_catalog::{Catalog, Query, QueueName};
use posse_config::{Flow, Limits, Rate, Settings, Weight};
use posse_job::Timestamp;
use posse_job::key::{Key, KeyId, KeyPath};

use crate::place::Waitlist;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls {
    /// It changes with every change, and is empty when there is nothing else.
    pub version: String,
    pub pauses: Vec<Pause>,
    /// Whether somebody may want a job cancelled.
    pub is_cancelling: bool,
    /// Whether an earlier release has asked for that, and so left its request out of the index.
    pub has_unindexed_cancellations: bool,
    pub overrides: BTreeMap<(Subject, Part), Override>,
    /// Every waitlist that holds a job, and perhaps some that do not. Each has the `fair_by` of its jobs, if known.
    pub waitlists: BTreeMap<Waitlist, Option<KeyPath>>,
    /// The waitlists that an earlier release has stored in a form of its own.
    pub old_waitlists: BTreeSet<Waitlist>,
}

/// What has limits, or keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Class(Arc<str>),
    Queue(QueueName),
}

/// Which of a subject's jobs a limit is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    All,
    EachKey,
    Key(KeyId),
}

/// What `posse limit` has put in place of the settings. An inner `None` lifts a limit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Override {
    pub concurrency: Option<Option<u32>>,
    pub rate: Option<Option<Rate>>,
    pub weight: Option<Weight>,
    /// How to show a [`Part::Key`].
    pub key: Option<Key>,
}

/// The jobs that are counted together against a limit.
#[derive(Clone, Debug, PartialEq)]
pub struct Counter {
    pub subject: Subject,
    pub key: Option<KeyId>,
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
    /// In one class or queue, or in all.
    Key(Key, Option<Subject>),
}

impl Controls {
    /// The pauses that have not run out.
    pub fn paused(&self, now: Timestamp) -> impl Iterator<Item = &Pause> {
        self.pauses.iter().filter(move |pause| pause.until.is_none_or(|until| until > now))
    }

    /// Whether a pause covers the whole class.
    pub fn is_class_paused(&self, class: &str, catalog: &Catalog, now: Timestamp) -> bool {
        self.paused(now).any(|pause| pause.target.covers_class(class, catalog))
    }

    /// The limits and weights in force.
    pub fn flow(&self, subject: &Subject, configured: Option<&Flow>) -> Flow {
        let mut flow = configured.cloned().unwrap_or_default();
        for (part, change) in self.overrides_of(subject) {
            match part {
                Part::All => flow.limits = change.applied_to(flow.limits),
                Part::EachKey => flow.limits_per_key = change.applied_to(flow.limits_per_key),
                Part::Key(key) => flow.weights.extend(change.weight.map(|weight| (key, weight))),
            }
        }
        flow
    }

    /// Whether a limit applies to all the jobs of the waitlist's class together.
    pub fn is_class_limited(&self, list: &Waitlist, settings: &Settings) -> bool {
        let class = Subject::Class(list.class.clone());
        !self.flow(&class, class.configured(settings)).limits.is_none()
    }

    /// Whether a limit applies to any one of the waitlist's keys.
    pub fn has_limited_keys(&self, list: &Waitlist, settings: &Settings) -> bool {
        [Subject::Class(list.class.clone()), Subject::Queue(list.queue.clone())].iter().any(|subject| {
            let usual = self.flow(subject, subject.configured(settings)).limits_per_key;
            !(usual.is_none() && self.exceptions(subject, usual).is_empty())
        })
    }

    /// The keys that have limits of their own, where the others have these.
    pub fn exceptions(&self, subject: &Subject, usual: Limits) -> BTreeMap<KeyId, Limits> {
        let of_key = |(part, change): (Part, &Override)| match part {
            Part::Key(key) => Some((key, change.applied_to(usual))).filter(|(_, limits)| *limits != usual),
            Part::All | Part::EachKey => None,
        };
        self.overrides_of(subject).filter_map(of_key).collect()
    }

    fn overrides_of(&self, subject: &Subject) -> impl Iterator<Item = (Part, &Override)> {
        let from_first = self.overrides.range((subject.clone(), Part::All)..);
        from_first.take_while(move |((other, _), _)| other == subject).map(|((_, part), change)| (*part, change))
    }
}

impl Subject {
    pub fn of(kind: &str, name: &str) -> Option<Self> {
        match kind {
            "class" => Some(Self::Class(name.into())),
            "queue" => Some(Self::Queue(name.into())),
            _ => None,
        }
    }

    /// The flag that names it, and its value.
    pub fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Class(name) => ("class", name),
            Self::Queue(name) => ("queue", name),
        }
    }

    pub fn configured<'a>(&self, settings: &'a Settings) -> Option<&'a Flow> {
        match self {
            Self::Class(name) => settings.workers.get(&**name).map(|options| &options.flow),
            Self::Queue(name) => settings.queues.get(name),
        }
    }

    /// Those whose settings hold jobs back.
    pub fn all_in(settings: &Settings) -> impl Iterator<Item = (Self, &Flow)> {
        let classes = settings.workers.iter().map(|(name, options)| (Self::Class(name.as_str().into()), &options.flow));
        let queues = settings.queues.iter().map(|(name, flow)| (Self::Queue(name.clone()), flow));
        classes.chain(queues).filter(|(_, flow)| !flow.is_free())
    }

    /// Whether the waitlist is this class's, or in this queue.
    pub fn covers(&self, list: &Waitlist) -> bool {
        match self {
            Self::Class(name) => *name == list.class,
            Self::Queue(name) => *name == list.queue,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, name) = self.parts();
        write!(f, "the {kind} {name}")
    }
}

impl Override {
    pub fn applied_to(&self, limits: Limits) -> Limits {
        Limits { concurrency: self.concurrency.unwrap_or(limits.concurrency), rate: self.rate.unwrap_or(limits.rate) }
    }
}

impl Target {
    /// The flag that names it, and its value.
    pub fn parts(&self) -> (&'static str, String) {
        match self {
            Self::Queue(name) => ("queue", name.to_string()),
            Self::Class(name) => ("class", name.clone()),
            Self::Query(query) => ("where", query.to_string()),
            Self::Key(key, _) => ("key", key.to_string()),
        }
    }

    /// The key whose lane in this waitlist it covers.
    pub fn key_in(&self, list: &Waitlist) -> Option<KeyId> {
        match self {
            Self::Key(key, within) if within.as_ref().is_none_or(|subject| subject.covers(list)) => Some(key.id),
            _ => None,
        }
    }

    pub fn covers_queue(&self, queue: &QueueName) -> bool {
        matches!(self, Self::Queue(name) if name == queue)
    }

    pub fn covers_class(&self, class: &str, catalog: &Catalog) -> bool {
        match self {
            Self::Queue(_) | Self::Key(..) => false,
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
            Self::Key(key, None) => write!(f, "the key {key}"),
            Self::Key(key, Some(subject)) => write!(f, "the key {key} of {subject}"),
        }
    }
}
