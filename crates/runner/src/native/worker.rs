//! The `Worker` trait, and the workers that a binary has.

use std::collections::BTreeMap;

use posse_catalog::{Entry, QueueName};
use posse_config::RustWorker;
use posse_job::retry::Failure;
use posse_protocol::runner::Ending;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use super::Context;

/// Any error. `?` turns every other error into it.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// Runs the jobs of one class.
///
/// Each job has a thread to itself, inside a Tokio runtime, so `perform` may await, block or compute as it likes. An
/// error or a panic fails the job, which is then retried as any other.
pub trait Worker: Send + Sync + 'static {
    /// The class that its jobs name, such as `"Billing::InvoiceWorker"`.
    const CLASS: &'static str;
    /// Its queue when no rule routes it. The default is made from the class: `billing_invoice`.
    const QUEUE: Option<&'static str> = None;
    /// For selectors and routing rules, like the next four.
    const URGENCY: Urgency = Urgency::Low;
    /// The part of the product that it belongs to.
    const FEATURE_CATEGORY: Option<&'static str> = None;
    /// What it mostly uses up.
    const RESOURCE_BOUNDARY: ResourceBoundary = ResourceBoundary::Unknown;
    /// Whether it waits on services that others run.
    const HAS_EXTERNAL_DEPENDENCIES: bool = false;
    /// Any further labels.
    const TAGS: &'static [&'static str] = &[];
    /// Whether running a job twice does no more than running it once. Deduplication requires it.
    const IDEMPOTENT: bool = false;
    /// The positions, from 0, of arguments that the log may show.
    const LOGGABLE_ARGUMENTS: &'static [usize] = &[];

    /// What the job's JSON array is read into: a tuple, a struct with its fields in order, or `()`.
    type Args: DeserializeOwned;

    /// Does the job.
    fn perform(&self, args: Self::Args, context: &Context) -> impl Future<Output = Result<(), Error>>;
}

/// How soon a worker's jobs should start.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Urgency {
    /// Somebody is waiting.
    High,
    /// In good time.
    Low,
    /// Whenever there is room.
    Throttled,
}

/// What a worker mostly uses up.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum ResourceBoundary {
    /// Processor time.
    Cpu,
    /// Memory.
    Memory,
    /// Neither in particular.
    Unknown,
}

type Perform = Box<dyn Fn(&Runtime, &str, &Context) -> Result<(), Error> + Send + Sync>;

#[derive(Default)]
pub struct Registry(BTreeMap<&'static str, (RustWorker, Perform)>);

impl Registry {
    /// Returns false if the class already has a worker.
    pub fn add<W: Worker>(&mut self, worker: W) -> bool {
        let word = |value: &dyn std::fmt::Debug| Some(format!("{value:?}").to_lowercase());
        let entry = Entry {
            worker_name: Some(W::CLASS.into()),
            feature_category: W::FEATURE_CATEGORY.map(Into::into),
            has_external_dependencies: Some(W::HAS_EXTERNAL_DEPENDENCIES),
            urgency: word(&W::URGENCY),
            resource_boundary: word(&W::RESOURCE_BOUNDARY),
            idempotent: Some(W::IDEMPOTENT),
            tags: W::TAGS.iter().map(|tag| (*tag).into()).collect(),
            ..Entry::new(W::QUEUE.map_or_else(|| QueueName::generated(W::CLASS, None), Into::into))
        };
        let perform = move |runtime: &Runtime, args: &str, context: &Context| {
            let args = read(args)?;
            runtime.block_on(async { worker.perform(args, context).await })
        };
        self.0
            .insert(
                W::CLASS,
                (RustWorker { entry, loggable_arguments: W::LOGGABLE_ARGUMENTS.into() }, Box::new(perform)),
            )
            .is_none()
    }

    pub fn describe(&self) -> Vec<RustWorker> {
        self.0.values().map(|(description, _)| description.clone()).collect()
    }

    pub(super) fn find(&self, class: &str) -> Option<&Perform> {
        self.0.get(class).map(|(_, perform)| perform)
    }
}

fn read<Args: DeserializeOwned>(args: &str) -> Result<Args, Error> {
    let nothing = (args == "[]").then(|| serde_json::from_str("null").ok()).flatten();
    nothing.map_or_else(|| serde_json::from_str(args), Ok).map_err(|error| {
        // serde quotes the value that it did not expect, which may be a secret.
        let text = error.to_string();
        let wanted = text
            .rfind(", expected ")
            .map_or_else(|| format!("see column {}", error.column()), |at| text[at + 2..].to_owned());
        format!("the arguments do not fit the worker's: {wanted}").into()
    })
}

/// Such a worker is always retried, and has no hooks.
pub(super) fn failed(failure: Failure) -> Ending {
    Ending::Failed {
        failure: Box::new(Failure { class_retry: Some(true.into()), ..failure }),
        has_hooks: false,
        changes: None,
    }
}
