//! `posse cancel`

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::ensure;
use clap::Args;
use posse_admin::{Action, Admin, Cancelled, Filter, Watcher, counted};
use posse_catalog::text::printable;
use posse_config::Seconds;
use serde_json::json;

use crate::common::Common;
use crate::console::Console;
use crate::jobs::change::ConfirmFlags;
use crate::terminal::{print_json, remark};

/// Stop jobs for good, whether they are running, queued, held back, scheduled or retrying
#[derive(Args)]
#[command(mut_arg("places", |arg| arg.value_name("JID|PLACE").help("A job's id; or retry, schedule or a queue's name")))]
#[command(after_help = "\
Examples:
  posse cancel 5f1e8a0c9b7d3e2f4a6b8c0d
  posse cancel --class ImportWorker --key acme --dry-run
  posse cancel exports --yes
A running job gets 2 seconds to stop by itself, and is then stopped as at a time limit.")]
pub struct Cancel {
    #[command(flatten)]
    flags: CancelFlags,

    #[command(flatten)]
    filter: Filter,

    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct CancelFlags {
    /// Wait this long for running jobs to stop; they stay cancelled after that
    #[arg(long, value_name = "TIME", default_value = "120")]
    wait: Seconds,

    #[command(flatten)]
    confirm: ConfirmFlags,
}

impl Cancel {
    pub fn execute(mut self) -> anyhow::Result<ExitCode> {
        Console::run(self.common, async |admin, console| {
            admin.find_jids(&mut self.filter).await?;
            self.flags.cancel(admin, console, &self.filter, None).await
        })
    }
}

impl CancelFlags {
    /// Jobs that are named by their jids need no question.
    pub async fn cancel(
        &self,
        admin: &mut Admin<'_>,
        console: &Console,
        filter: &Filter,
        bid: Option<&str>,
    ) -> anyhow::Result<ExitCode> {
        let (ConfirmFlags { dry_run, yes, json }, is_named) = (&self.confirm, !filter.jid.is_empty());
        let mut matched = 0;
        if *dry_run || !is_named {
            let matches = self.confirm.count(admin, Action::Cancel, filter).await?;
            matched = matches.total();
            if *dry_run {
                match json {
                    true => print_json(&json!({ "dry_run": true, "matched": matched, "classes": matches.0 }))?,
                    false => writeln!(io::stdout(), "Would cancel {matched} jobs.")?,
                }
                return Ok(ExitCode::SUCCESS);
            }
            console.confirm(&format!("Really cancel {matched} jobs?"), *yes || (matched == 0 && bid.is_none()))?;
        } else {
            console.defer_interruption()?;
        }
        let outcome = match bid {
            Some(bid) => admin.cancel_batch(bid, self.wait.0).await?,
            None => admin.cancel(filter, self.wait.0).await?,
        };
        match json {
            true => print_json(&outcome)?,
            false => writeln!(io::stdout(), "{outcome}")?,
        }
        let Cancelled { removed, stopped, finished, stopping, absent } = &outcome;
        let first = printable(&Vec::from_iter(stopping.iter().take(5).cloned()).join(", ")).into_owned();
        ensure!(stopping.is_empty(), "{} jobs have not stopped yet, and stay cancelled: {first}", stopping.len());
        ensure!(!console.is_interrupted(), "interrupted; run it again for the rest");
        if let escaped @ 1.. = matched.saturating_sub(removed + stopped + finished) {
            let jobs = counted(escaped, "job");
            remark(format_args!(
                "warning: {jobs} that matched had run or gone by then; `posse pause` first prevents that"
            ));
        }
        let missing = filter.jid.len().saturating_sub(removed + stopped + finished);
        let later = if absent.is_empty() { "" } else { ". If it is pushed within 30 days, it will be dropped" };
        ensure!(
            missing == 0,
            "{missing} of the jids match no job; it may be done, dead, in a buffer of the app's own, or running in a \
             plain Sidekiq{later}"
        );
        Ok(ExitCode::SUCCESS)
    }
}
