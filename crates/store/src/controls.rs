//! What operators have paused or limited. It is one hash, which every pool on the Redis obeys.

use std::{collections::BTreeMap, fmt};

use posse_catalog::{Catalog, Query, QueueName};
use posse_config::{Limits, Rate};
use posse_job::Timestamp;

use crate::script::{Args, Script, args, script};
use crate::{Error, Store, Waitlist, keys, reply::Reply};

static CONTROL: Script = script!("common", "flow", "control");

/// A value that is there, and means no end or no limit.
const NONE: &str = "none";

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

#[derive(Debug)]
pub enum Change {
    Pause(Pause),
    Resume(Target),
    Concurrency(String, Option<u32>),
    Rate(String, Option<Rate>),
    /// Goes back to the limits in the settings.
    Reset(String),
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

    /// A field that this version does not know is passed over.
    fn add(&mut self, field: &str, value: String) -> Option<()> {
        match field.split_once(':') {
            None if field == "version" => self.version = value,
            Some(("concurrency", class)) => _ = self.concurrency.insert(class.into(), value.parse().ok()),
            Some(("rate", class)) => _ = self.rates.insert(class.into(), value.parse().ok()),
            Some(("pause", target)) => {
                let target = match target.split_once(':')? {
                    ("queue", name) => Target::Queue(name.into()),
                    ("class", name) => Target::Class(name.into()),
                    ("where", query) => Target::Query(query.parse().ok()?),
                    _ => return None,
                };
                self.pauses.push(Pause { target, until: value.parse().ok().and_then(Timestamp::from_number) });
            }
            _ => self.waitlists.push(Waitlist::from_key(field)?),
        }
        Some(())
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

    fn field(&self) -> String {
        let (kind, value) = self.parts();
        format!("pause:{kind}:{value}")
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

impl Change {
    fn encode(&self, args: &mut Args) {
        fn or_none(value: Option<impl ToString>) -> String {
            value.map_or_else(|| NONE.to_owned(), |value| value.to_string())
        }
        match self {
            Self::Pause(Pause { target, until }) => args.text(target.field()).text(or_none(*until)),
            Self::Resume(target) => args.text(target.field()).word(""),
            Self::Concurrency(class, count) => args.text(format!("concurrency:{class}")).text(or_none(*count)),
            Self::Rate(class, rate) => args.text(format!("rate:{class}")).text(or_none(*rate)),
            Self::Reset(class) => {
                args.text(format!("concurrency:{class}")).word("").text(format!("rate:{class}")).word("")
            }
        };
    }
}

impl Store {
    pub async fn controls(&mut self) -> Result<Controls, Error> {
        let mut items = self.command("HGETALL", args![keys::CONTROLS]).await?.items().map(Reply::text);
        let fields: BTreeMap<_, _> = std::iter::from_fn(|| items.next().zip(items.next())).collect();
        let mut controls = Controls::default();
        fields.into_iter().for_each(|(field, value)| _ = controls.add(&field, value));
        Ok(controls)
    }

    /// Makes the changes in one step. Once it returns, no pool takes a job against them.
    pub async fn control(&mut self, changes: &[Change]) -> Result<(), Error> {
        let mut args = args![];
        changes.iter().for_each(|change| change.encode(&mut args));
        self.eval(&CONTROL, args![], args).await.map(drop)
    }
}
