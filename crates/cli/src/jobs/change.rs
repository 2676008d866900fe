//! `posse jobs retry` and `delete`: count, ask, and then change each job in one step.

use std::io::{self, Write};
use std::{collections::BTreeMap, ops::ControlFlow, process::ExitCode};

use anyhow::{bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use posse_catalog::Catalog;
use posse_job::{Job, Timestamp, due, unique::Unique};
use posse_store::{Location, Locking, Moved, Place, Put, Sieve, Stored};
use serde_json::json;

use super::filter::Filter;
use crate::setup::{self, Common, Interruption};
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
        ensure!(!filter.places.is_empty() || !filter.jid.is_empty(), "name a place, such as dead, or a --jid");
        let settings = common.settings()?;
        let (catalog, [verb, done]) = (&settings.router.catalog, action.words());
        filter.check(catalog)?;

        setup::block_on(async {
            let mut store = setup::connect(&settings).await?;
            let mut locations = filter.locations(&mut store).await?;
            let is_queued = |location: &Location| !matches!(location, Location::Set(_));
            if action == Action::Retry {
                let names_queue = !filter.places.is_empty() && locations.iter().any(is_queued);
                ensure!(!names_queue, "jobs in a queue are waiting to run already; name retry, schedule or dead");
                locations.retain(|location| !is_queued(location));
            }

            let (mut classes, mut unreadable) = (BTreeMap::<String, usize>::new(), 0);
            let count = |_: &Location, _: &Stored, job: Option<Job>, _: &ProgressBar| {
                match job.map(|job| format!("{:.200}", job.class())) {
                    None if action == Action::Retry => unreadable += 1,
                    class => {
                        let class = class.unwrap_or_else(|| "(unreadable)".into());
                        let has_row = classes.len() < MAX_CLASSES || classes.contains_key(&class);
                        *classes.entry(if has_row { class } else { "(others)".into() }).or_default() += 1;
                    }
                }
                ControlFlow::Continue(())
            };
            filter.walk(&mut store, &locations, catalog, count).await?;
            let matched: usize = classes.values().sum();
            if unreadable > 0 {
                remark(format_args!("warning: {unreadable} payloads cannot be read, and stay where they are"));
            }
            if !json {
                let rows = classes.iter().map(|(class, count)| [class.clone(), count.to_string()]);
                table(&mut io::stdout(), ["CLASS", ">JOBS"], rows)?;
            }

            let (mut changed, mut is_interrupted) = (0, false);
            if !dry_run && matched > 0 {
                if !yes {
                    confirm(&format!("Really {verb} {matched} jobs?"))?;
                }
                let (bar, interruption) = (progress("Changing", matched), Interruption::catch(None)?);
                let mut sieve =
                    Changer { action, filter: &filter, catalog, began: Timestamp::now(), bar, interruption };
                // Pools may be moving jobs from a queue to its waitlists, so those are found and sifted last.
                let is_waitlist = |location: &Location| matches!(location, Location::Waitlist(_));
                for location in locations.iter().filter(|location| !is_waitlist(location)) {
                    store.sift(location, &mut sieve).await?;
                }
                if action == Action::Delete {
                    for location in filter.locations(&mut store).await?.into_iter().filter(is_waitlist) {
                        store.sift(&location, &mut sieve).await?;
                    }
                }
                (changed, is_interrupted) = (sieve.bar.position(), sieve.is_cancelled());
                sieve.bar.finish_and_clear();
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
    began: Timestamp,
    /// Its position is the number of jobs changed.
    bar: ProgressBar,
    interruption: Interruption,
}

impl Sieve for Changer<'_> {
    fn choose(&mut self, stored: &Stored) -> Option<Put> {
        let job = Job::parse(&stored.payload).ok();
        if !self.filter.matches(job.as_ref(), self.catalog) {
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
        Some(due::prepare(&edit.finish(), Timestamp::now()).into())
    }

    fn moved(&mut self, _: &Stored, _: &Put, result: Moved) {
        self.bar.inc(u64::from(result != Moved::Gone && result != Moved::Blocked));
    }

    fn is_cancelled(&self) -> bool {
        self.interruption.has_come()
    }
}
