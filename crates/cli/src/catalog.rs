//! `posse catalog`

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::Args;
use posse_catalog::{Catalog, Entry};
use posse_config::{App, AppFlags, Located};
use posse_protocol::runner::{Event, Order};

use crate::setup;
use crate::terminal::remark;

/// Write all_queues.yml from the app's job classes
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse catalog -r .
  posse catalog -r . --check      in CI: fails if the file is out of date

It writes the file that --catalog names, or ./all_queues.yml. Use - for standard output.")]
pub struct WriteCatalog {
    /// Write nothing, and fail if the file is out of date
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    app: AppFlags,
}

impl WriteCatalog {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let located = posse_config::locate(&self.app, &posse_config::variables())?;
        ensure!(located.catalog.len() <= 1, "the catalogue is written to one file; name just one with --catalog");
        let path = located.catalog.first().cloned().unwrap_or_else(|| PathBuf::from("all_queues.yml"));
        let mut entries: Vec<_> = crate::registry().describe().into_iter().map(|worker| worker.entry).collect();
        ensure!(
            located.app.is_some() || !entries.is_empty(),
            "there is no app to list; name a Rails root or a Ruby file with -r"
        );
        if let Some(app) = &located.app {
            crate::run::check_loadable(app)?;
            // A class that has moved to Rust keeps the queue that its Ruby callers push to.
            let ruby = setup::block_on(classes(app, &located))?;
            entries.retain(|entry| !ruby.iter().any(|other| other.worker_name == entry.worker_name));
            entries.extend(ruby);
        }
        let fresh = Catalog::of_workers(entries);

        if self.check {
            let on_disk = Catalog::load(std::slice::from_ref(&path), &mut Vec::new())?;
            let differs = |ours: &Catalog, theirs: &Catalog| -> Vec<String> {
                let missing = ours.entries().iter().filter(|entry| !theirs.entries().contains(entry));
                missing.map(|entry| entry.worker_name.clone().unwrap_or_else(|| entry.name.to_string())).collect()
            };
            let stale: std::collections::BTreeSet<_> =
                differs(&fresh, &on_disk).into_iter().chain(differs(&on_disk, &fresh)).collect();
            ensure!(
                stale.is_empty(),
                "{} is out of date for {}; run `posse catalog`",
                path.display(),
                Vec::from_iter(stale).join(", ")
            );
        } else if path == Path::new("-") {
            io::stdout().write_all(fresh.to_yaml().as_bytes())?;
        } else {
            fs::write(&path, fresh.to_yaml()).with_context(|| format!("cannot write {}", path.display()))?;
            remark(format_args!("Wrote {} entries to {}.", fresh.entries().len(), path.display()));
        }
        Ok(ExitCode::SUCCESS)
    }
}

async fn classes(app: &App, located: &Located) -> anyhow::Result<Vec<Entry>> {
    crate::app::show_its_output();
    match crate::app::ask(app, &located.environment, &located.variables, Order::List).await? {
        Event::Listed(entries) => Ok(entries),
        _ => bail!("the app gave no list of its classes"),
    }
}
