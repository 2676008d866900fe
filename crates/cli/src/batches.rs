//! `posse batches`

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, Subcommand};
use posse_admin::{Action, Filter};
use posse_catalog::text::printable;
use posse_job::Timestamp;
use posse_store::BatchStatus;
use serde_json::{Value, json};

use crate::cancel::CancelFlags;
use crate::common::Common;
use crate::console::Console;
use crate::jobs::change::ConfirmFlags;
use crate::terminal::{Style, brief, paint, print_json, remark, table};

/// List, show, retry or cancel batches
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse batches list
  posse batches retry 5f1e8a0c9b7d3e2f4a6b8c0d
  posse jobs list dead --batch 5f1e8a0c9b7d3e2f4a6b8c0d")]
pub struct Batches {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// List batches with their progress, those that have not succeeded first
    #[command(after_help = "Examples:\n  posse batches list --json | jq '.[] | select(.dead > 0) | .bid'")]
    List {
        /// Stop after N batches; 0 is no limit
        #[arg(long, value_name = "N", default_value = "100")]
        limit: usize,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Show one batch's counts and events
    #[command(after_help = "Examples:\n  posse batches show 5f1e8a0c9b7d3e2f4a6b8c0d")]
    Show {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        one: One,
    },
    /// Enqueue the dead and retrying jobs of a batch and its children now
    #[command(after_help = "Examples:\n  posse batches retry 5f1e8a0c9b7d3e2f4a6b8c0d --yes")]
    Retry {
        #[command(flatten)]
        flags: ConfirmFlags,
        #[command(flatten)]
        one: One,
    },
    /// Cancel all that is left of a batch and its children, so that it finishes
    #[command(after_help = "Examples:\n  posse batches cancel 5f1e8a0c9b7d3e2f4a6b8c0d --dry-run")]
    Cancel {
        #[command(flatten)]
        flags: CancelFlags,
        #[command(flatten)]
        one: One,
    },
}

#[derive(Args)]
struct One {
    /// The batch's id
    bid: String,

    #[command(flatten)]
    common: Common,
}

impl Batches {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        match self.verb {
            Verb::List { limit, json, common } => Console::run(common, async |admin, _| {
                let (batches, count) = admin.store.batches(if limit == 0 { usize::MAX } else { limit }).await?;
                list(&batches, count, json)
            }),
            Verb::Show { json, one } => {
                Console::run(one.common, async |admin, _| show(&admin.batch(&one.bid).await?, json))
            }
            Verb::Retry { flags, one } => Console::run(one.common, async |admin, console| {
                if admin.batch(&one.bid).await?.cancelled_at.is_some() {
                    remark("warning: the batch has been cancelled");
                }
                flags.change(admin, console, Action::Retry, &Filter::failures_of_batch(&one.bid)).await
            }),
            Verb::Cancel { flags, one } => Console::run(one.common, async |admin, console| {
                admin.batch(&one.bid).await?;
                flags.cancel(admin, console, &Filter::of_batch(&one.bid), Some(&one.bid)).await
            }),
        }
    }
}

fn list(batches: &[BatchStatus], count: usize, is_json: bool) -> anyhow::Result<ExitCode> {
    if is_json {
        print_json(&batches)?;
    } else {
        table(
            &mut io::stdout(),
            ["BID", "STATE", "PROGRESS", ">FAILURES", ">AGE", "DESCRIPTION"],
            batches.iter().map(row),
        )?;
    }
    if batches.len() < count {
        remark(format_args!("These are the first {} of {count}; --limit 0 shows all.", batches.len()));
    } else if count == 0 && !is_json {
        remark("There are no batches.");
    }
    Ok(ExitCode::SUCCESS)
}

fn row(batch: &BatchStatus) -> [String; 6] {
    let age = batch.created_at.map(|at| brief(Timestamp::now().as_secs_f64() - at)).unwrap_or_default();
    [
        batch.bid.clone(),
        batch.state.into(),
        progress(batch),
        batch.failures.to_string(),
        age,
        format!("{:.100}", batch.description),
    ]
}

fn progress(batch: &BatchStatus) -> String {
    let ended = batch.ended();
    format!("{ended}/{} ({}%)", batch.total, (ended * 100).checked_div(batch.total).unwrap_or(100))
}

fn show(batch: &BatchStatus, is_json: bool) -> anyhow::Result<ExitCode> {
    if is_json {
        print_json(batch)?;
        return Ok(ExitCode::SUCCESS);
    }
    let Value::Object(fields) = json!(batch) else { return Ok(ExitCode::SUCCESS) };
    for (name, value) in fields.into_iter().chain([("progress".into(), progress(batch).into())]) {
        let text = match (value.as_f64().filter(|_| name.ends_with("_at")).and_then(Timestamp::from_number), value) {
            (Some(time), _) => format!("{:.0}", jiff::Timestamp::from(time)),
            (_, Value::Null) => continue,
            (_, Value::String(text)) => text,
            (_, other) => other.to_string(),
        };
        writeln!(io::stdout(), "{} {}", paint(Style::Bold, &format!("{name:15}")), printable(&text))?;
    }
    Ok(ExitCode::SUCCESS)
}
