//! `posse limit`

use std::process::ExitCode;

use clap::Args;
use posse_admin::Limiting;

use crate::common::Common;
use crate::console::Console;

/// Limit how many jobs of a class, a queue or a key run at once, or how often they start, across every daemon
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse limit ImportWorker --concurrency 5
  posse limit WebhookWorker --rate 100/minute --concurrency none
  posse limit --queue exports --concurrency 10
  posse limit ImportWorker --key acme --concurrency 1
  posse limit ImportWorker --each-key --rate 10/minute
  posse limit --queue default --key acme --weight 3
  posse limit ImportWorker --reset

These replace what posse['workers'] and posse['queues'] say until they are reset, each with its own --key or --each-key.
`posse status` shows the limits in force.")]
pub struct Limit {
    #[command(flatten)]
    request: Limiting,

    #[command(flatten)]
    common: Common,
}

impl Limit {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        Console::run(self.common, async |admin, console| console.say(vec![admin.limit(self.request).await?]))
    }
}
