//! `posse jobs retry` and `delete`: count, ask, and then change.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::ensure;
use clap::Args;
use posse_admin::{Action, Admin, Filter, Matches, Watcher};
use serde_json::json;

use crate::common::Common;
use crate::console::Console;
use crate::terminal::{print_json, table};

#[derive(Args)]
pub struct Change {
    #[command(flatten)]
    flags: ConfirmFlags,

    #[command(flatten)]
    filter: Filter,

    #[command(flatten)]
    common: Common,
}

/// The flags of every command that changes many jobs.
#[derive(Args)]
pub struct ConfirmFlags {
    /// Count the jobs, and change nothing
    #[arg(long, alias = "dryrun")]
    pub dry_run: bool,

    /// Do not ask first
    #[arg(short, long)]
    pub yes: bool,

    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Change {
    pub fn execute(self, action: Action) -> anyhow::Result<ExitCode> {
        Console::run(self.common, async |admin, console| self.flags.change(admin, console, action, &self.filter).await)
    }
}

impl ConfirmFlags {
    pub async fn count(&self, admin: &mut Admin<'_>, action: Action, filter: &Filter) -> anyhow::Result<Matches> {
        let matches = admin.matches(action, filter).await?;
        if !self.json {
            let rows = matches.0.iter().map(|(class, count)| [class.clone(), count.to_string()]);
            table(&mut io::stdout(), ["CLASS", ">JOBS"], rows)?;
        }
        Ok(matches)
    }

    pub async fn change(
        &self,
        admin: &mut Admin<'_>,
        console: &Console,
        action: Action,
        filter: &Filter,
    ) -> anyhow::Result<ExitCode> {
        let [verb, done] = if action == Action::Retry { ["retry", "Retried"] } else { ["delete", "Deleted"] };
        let matches = self.count(admin, action, filter).await?;
        let (matched, mut changed) = (matches.total(), 0);
        if !self.dry_run && (matched > 0 || self.yes) {
            console.confirm(&format!("Really {verb} {matched} jobs?"), self.yes)?;
            changed = admin.change(action, filter, matched).await?;
        }
        let summary = json!({ "dry_run": self.dry_run, "matched": matched, "changed": changed, "classes": matches.0 });
        match (self.json, self.dry_run) {
            (true, _) => print_json(&summary)?,
            (false, true) => writeln!(io::stdout(), "Would {verb} {matched} jobs.")?,
            (false, false) => writeln!(io::stdout(), "{done} {changed} jobs.")?,
        }
        ensure!(!console.is_interrupted(), "interrupted; run it again for the rest");
        Ok(ExitCode::SUCCESS)
    }
}
