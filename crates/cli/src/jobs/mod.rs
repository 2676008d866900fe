//! `posse jobs`

pub mod change;
mod summary;
mod view;

use std::process::ExitCode;

use clap::{Args, Subcommand};
use posse_admin::Action;

use self::change::Change;
use self::view::{Detail, View};

/// List, show, retry or delete stored jobs
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse jobs list dead
  posse jobs show 5f1e8a0c9b7d3e2f4a6b8c0d
  posse jobs retry dead --error Timeout --dry-run
  posse jobs delete default --where 'feature_category=importers'")]
pub struct Jobs {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// List jobs, the next to run first
    #[command(after_help = "\
Examples:
  posse jobs list retry --class ImportWorker
  posse jobs list default --where 'urgency=high' --json | jq -r '.[].jid'")]
    List(View),
    /// Show all that is stored for a job; a jid may stand in for a place
    #[command(after_help = "\
Examples:
  posse jobs show 5f1e8a0c9b7d3e2f4a6b8c0d --arguments
  posse jobs show dead --error NoMethodError --limit 1")]
    Show(View),
    /// Count the jobs in retry and dead by class and error
    #[command(after_help = "\
Examples:
  posse jobs summary
  posse jobs retry dead --class ImportWorker --error-class Net::ReadTimeout")]
    Summary(summary::Summary),

    /// Enqueue jobs from retry, schedule or dead now
    #[command(after_help = "\
Examples:
  posse jobs retry --jid 5f1e8a0c9b7d3e2f4a6b8c0d
  posse jobs retry dead --class ImportWorker --yes")]
    Retry(Change),
    /// Delete jobs for good
    #[command(after_help = "\
Examples:
  posse jobs delete default --class ImportWorker --dry-run
  posse jobs delete dead --yes")]
    Delete(Change),
}

impl Jobs {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        match self.verb {
            Verb::List(view) => view.execute(Detail::Row),
            Verb::Show(view) => view.execute(Detail::Whole),
            Verb::Summary(summary) => summary.execute(),
            Verb::Retry(change) => change.execute(Action::Retry),
            Verb::Delete(change) => change.execute(Action::Delete),
        }
    }
}
