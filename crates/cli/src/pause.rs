//! `posse pause` and `posse resume`

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::ensure;
use clap::Args;
use posse_catalog::{Catalog, Query, closest, text::printable};
use posse_config::{Seconds, Settings};
use posse_job::{Timestamp, key::Key};
use posse_protocol::{Subject, Target};
use posse_store::{Change, Overview};

use crate::common::{self, Common};
use crate::terminal::{brief, remark};
use crate::{console::Remarks, setup};
use posse_admin::KeyPaths;

/// Hold back the jobs of a queue, a class, a worker query or a key, on every daemon
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse pause --class ImportWorker
  posse pause --queue mailers --for 30m
  posse pause --key acme --class ImportWorker
  posse pause --where 'feature_category=importers'

Running jobs finish, and the others stay in Redis in order. Plain Sidekiq processes do not obey a pause.")]
pub struct Pause {
    /// Resume after this long: seconds, or a time such as 30m
    #[arg(long = "for", value_name = "TIME")]
    length: Option<Seconds>,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    common: Common,
}

/// End a pause
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse resume --class ImportWorker
  posse resume --all")]
pub struct Resume {
    /// End every pause
    #[arg(long, conflicts_with = "Targets")]
    all: bool,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Targets {
    /// A queue; may be repeated
    #[arg(long, value_name = "NAME")]
    queue: Vec<String>,
    /// A class; may be repeated
    #[arg(long, value_name = "NAME")]
    class: Vec<String>,
    /// The classes that a worker matching query selects; may be repeated
    #[arg(long = "where", value_name = "QUERY")]
    query: Vec<Query>,

    /// Only the jobs with this key, in those classes and queues or else in all; may be repeated
    #[arg(long, value_name = "KEY", conflicts_with = "query", allow_hyphen_values = true)]
    key: Vec<Key>,
}

impl Targets {
    fn into_vec(self) -> anyhow::Result<Vec<Target>> {
        if !self.key.is_empty() {
            let queues = self.queue.iter().map(|name| Subject::Queue(name.as_str().into()));
            let subjects = queues.chain(self.class.iter().map(|name| Subject::Class(name.as_str().into())));
            let mut subjects: Vec<_> = subjects.map(Some).collect();
            subjects.extend(subjects.is_empty().then_some(None));
            let in_each =
                |key: &Key| Vec::from_iter(subjects.iter().map(|within| Target::Key(key.clone(), within.clone())));
            return Ok(self.key.iter().flat_map(in_each).collect());
        }
        let queues = self.queue.iter().map(|name| Target::Queue(name.as_str().into()));
        let classes = self.class.into_iter().map(Target::Class);
        let targets: Vec<_> = queues.chain(classes).chain(self.query.into_iter().map(Target::Query)).collect();
        ensure!(!targets.is_empty(), "name a --queue, a --class, a --key, or a query with --where");
        Ok(targets)
    }
}

impl Pause {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let (targets, settings) = (self.targets.into_vec()?, self.common.settings()?);
        let catalog = &settings.router.catalog;
        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            let paths = KeyPaths::new(&store.overview(Default::default()).await?, &settings);
            let targets = vetted(targets, &paths);
            let until = self.length.map(|length| Timestamp::now() + length.0);
            let pause = |target: &Target| Change::Pause(posse_protocol::Pause { target: target.clone(), until });
            store.control(&targets.iter().map(pause).collect::<Vec<_>>()).await?;

            let overview = store.overview(Default::default()).await?;
            let length =
                self.length.map(|length| format!(" for {}", brief(length.0.as_secs_f64()))).unwrap_or_default();
            for target in &targets {
                writeln!(io::stdout(), "Paused {}{length}.", printable(&target.to_string()))?;
                match target {
                    Target::Queue(name) => check_subject(&Subject::Queue(name.clone()), &settings, &overview),
                    Target::Class(class) => check_class(class, &settings),
                    Target::Key(_, within) => {
                        within.iter().for_each(|subject| check_subject(subject, &settings, &overview));
                        paths.check(within.as_ref(), &Remarks);
                    }
                    Target::Query(query) => check_query(query, catalog),
                }
            }
            warn_of_sidekiqs(&overview);
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl Resume {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let named = if self.all { None } else { Some(self.targets.into_vec()?) };
        let settings = self.common.settings()?;
        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            let controls = store.controls().await?;
            let paused: Vec<_> = controls.paused(Timestamp::now()).map(|pause| pause.target.clone()).collect();
            let paths = KeyPaths::new(&store.overview(Default::default()).await?, &settings);
            let targets = named.map_or_else(|| paused.clone(), |named| vetted(named, &paths));
            let expired = controls.pauses.iter().map(|pause| &pause.target).filter(|target| !paused.contains(target));
            store.control(&targets.iter().chain(expired).cloned().map(Change::Resume).collect::<Vec<_>>()).await?;

            let say =
                |words: &str, target: &Target| writeln!(io::stdout(), "{words} {}.", printable(&target.to_string()));
            for target in &targets {
                say(if paused.contains(target) { "Resumed" } else { "There was no pause on" }, target)?;
            }
            paused
                .iter()
                .filter(|target| !targets.contains(target))
                .try_for_each(|target| say("Still paused:", target))?;
            Ok(ExitCode::SUCCESS)
        })
    }
}

fn vetted(targets: Vec<Target>, paths: &KeyPaths<'_>) -> Vec<Target> {
    let vet = |target| match target {
        Target::Key(key, within) => Target::Key(paths.vet(key, within.as_ref()), within),
        other => other,
    };
    targets.into_iter().map(vet).collect()
}

pub fn check_subject(subject: &Subject, settings: &Settings, overview: &Overview) {
    match subject {
        Subject::Class(class) => check_class(class, settings),
        Subject::Queue(name) if overview.queues.iter().any(|queue| queue.name == *name) => {}
        Subject::Queue(name) => {
            warn_of_stranger(name, "a queue in use", overview.queues.iter().map(|queue| &*queue.name))
        }
    }
}

fn check_class(class: &str, settings: &Settings) {
    let catalog = &settings.router.catalog;
    if !settings.workers.contains_key(class) && !catalog.entries().is_empty() && catalog.find(class).is_none() {
        let classes = catalog.entries().iter().filter_map(|entry| entry.worker_name.as_deref());
        warn_of_stranger(class, "in the catalogue", classes);
    }
}

pub fn warn_of_sidekiqs(overview: &Overview) {
    if let count @ 1.. = overview.processes.iter().filter(|process| !process.is_posse()).count() {
        remark(format_args!("warning: {count} plain Sidekiq processes use this Redis, and will not obey"));
    }
}

fn check_query(query: &Query, catalog: &Catalog) {
    match catalog.entries().iter().filter(|entry| query.matches(entry)).count() {
        _ if catalog.entries().is_empty() => remark("Each daemon applies the query to its own catalogue."),
        0 => remark("warning: it selects no class in the catalogue"),
        count => remark(format_args!("It selects {count} classes in the catalogue.")),
    }
}

fn warn_of_stranger<'a>(name: &str, what: &str, known: impl Iterator<Item = &'a str>) {
    let advice = closest(name, known).map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
    remark(format_args!("warning: {name} is not {what}{advice}"));
}
