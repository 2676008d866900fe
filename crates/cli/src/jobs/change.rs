//! `posse jobs retry` and `delete`: count, ask, and then change each job in one step.

use std::io::{self, Write};
use std::{collections::BTreeMap, ops::ControlFlow, process::ExitCode};

use anyhow::{bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use posse_catalog::Catalog;
use posse_job::{Job, Timestamp, due, unique::Unique};
use posse_protocol::{Locking, Place, Put};
use posse_store::{Edit, Editor, Location, Stored};
use serde_json::json;

use super::filter::Filter;
use crate::common::{self, Common};
use crate::keys::KeyPaths;
use crate::setup::{self, Interruption};
use crate::terminal::{self, progress, remark, table};

/// How many classes get a row of their own.
const MAX_CLASSES: usize = 200;

#[derive(Args)]
pub struct Change {
    /// Count the jobs, and change nothing
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Retry,
    Delete,
}

impl Action {
    fn words(self) -> [&'static str; 2] {
        match self {
            Self::Retry => ["retry", "Retried"],
            Self::Delete => ["delete", "Deleted"],
        }
    }
}

impl Change {
    pub fn execute(self, action: Action) -> anyhow::Result<ExitCode> {
        let Self { dry_run, yes, json, filter, common } = self;
        ensure!(
            !(filter.places.is_empty() && filter.jid.is_empty() && filter.key.is_empty()),
            "name a place, such as dead, or a --jid or --key"
        );
        let settings = common.settings()?;
        let (catalog, [verb, done]) = (&settings.router.catalog, action.words());
        filter.check(catalog)?;

        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            let paths = KeyPaths::new(&store.overview(Default::default()).await?, &settings);
            let mut scope = filter.scope();
            if action == Action::Retry {
                let named = scope.queues.replace(Vec::new()).unwrap_or_default();
                ensure!(named.is_empty(), "jobs in a queue are waiting to run already; name retry, schedule or dead");
            }

            let (mut classes, mut unreadable, mut in_pools) = (BTreeMap::<String, usize>::new(), 0, 0);
            let count = |location: &Location, _: &Stored, job: Option<Job>, _: &ProgressBar| {
                match job.map(|job| format!("{:.200}", job.class())) {
                    _ if matches!(location, Location::Pool(..)) => in_pools += 1,
                    None if action == Action::Retry => unreadable += 1,
                    class => {
                        let class = class.unwrap_or_else(|| "(unreadable)".into());
                        let has_row = classes.len() < MAX_CLASSES || classes.contains_key(&class);
                        *classes.entry(if has_row { class } else { "(others)".into() }).or_default() += 1;
                    }
                }
                ControlFlow::Continue(())
            };
            filter.walk(&mut store, &scope, (catalog, &paths), count).await?;
            let matched: usize = classes.values().sum();
            if unreadable > 0 {
                remark(format_args!("warning: {unreadable} payloads cannot be read, and stay where they are"));
            }
            if in_pools > 0 {
                remark(format_args!("warning: {in_pools} jobs are held by pools, and stay there"));
            }
            if !json {
                let rows = classes.iter().map(|(class, count)| [class.clone(), count.to_string()]);
                table(&mut io::stdout(), ["CLASS", ">JOBS"], rows)?;
            }

            let (mut changed, mut is_interrupted) = (0, false);
            if !dry_run && (matched > 0 || yes) {
                if !yes {
                    confirm(&format!("Really {verb} {matched} jobs?"))?;
                }
                let (bar, interruption) = (progress("Changing", matched), Interruption::catch(None)?);
                // A job that it enqueues may carry only whole milliseconds.
                let (time_unit, began) = (store.apps_time_unit().await?, Timestamp::now().to_millisecond());
                let mut changer =
                    Changer { action, filter: &filter, catalog, paths: &paths, began, time_unit, bar, interruption };
                Editor::new(&mut store).edit(&scope, &mut changer).await?;
                changer.bar.finish_and_clear();
                changed = changer.bar.position();
                is_interrupted = changer.is_cancelled();
            }

            let summary = json!({ "dry_run": dry_run, "matched": matched, "changed": changed, "classes": classes });
            match (json, dry_run) {
                (true, _) => terminal::json(&mut io::stdout(), &format!("{summary:#}"))?,
                (false, true) => writeln!(io::stdout(), "Would {verb} {matched} jobs.")?,
                (false, false) => writeln!(io::stdout(), "{done} {changed} jobs.")?,
            }
            ensure!(!is_interrupted, "interrupted; run it again for the rest");
            Ok(ExitCode::SUCCESS)
        })
    }
}

fn confirm(question: &str) -> anyhow::Result<()> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was changed; answer y, or pass --yes"),
    }
}

struct Changer<'a> {
    action: Action,
    filter: &'a Filter,
    catalog: &'a Catalog,
    paths: &'a KeyPaths<'a>,
    began: Timestamp,
    time_unit: posse_job::TimeUnit,
    /// Its position is the number of jobs changed.
    bar: ProgressBar,
    interruption: Interruption,
}

impl Edit for Changer<'_> {
    fn choose(&mut self, location: &Location, stored: &Stored) -> Option<Put> {
        let job = Job::parse(&stored.payload).ok();
        if !self.filter.matches(location, job.as_ref(), self.catalog, self.paths) {
            return None;
        }
        if self.action == Action::Delete {
            let locking = job.and_then(|job| Some(Locking::Release(Unique::of(&job)?.lock(&job))));
            return Some(Put { locking, ..Place::Nowhere.unchanged() });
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
        self.bar.inc(1);
    }

    fn is_cancelled(&self) -> bool {
        self.interruption.has_come()
    }
}
