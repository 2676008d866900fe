//! `posse pause` and `posse resume`

use std::process::ExitCode;

use clap::Args;
use posse_admin::{Pausing, Resuming};

use crate::common::Common;
use crate::console::Console;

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
    #[command(flatten)]
    request: Pausing,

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
    #[command(flatten)]
    request: Resuming,

    #[command(flatten)]
    common: Common,
}

impl Pause {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        Console::run(self.common, async |admin, console| console.say(admin.pause(self.request).await?))
    }
}

impl Resume {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        Console::run(self.common, async |admin, console| console.say(admin.resume(self.request).await?))
    }
}
