//! `posse jobs summary`

use std::io;
use std::process::ExitCode;

use clap::Args;
use posse_admin::{FailureGroup, Filter};
use posse_job::Timestamp;

use crate::common::Common;
use crate::console::Console;
use crate::terminal::{brief, print_json, remark, table};

#[derive(Args)]
#[command(mut_arg("places", |arg| arg.help("retry, schedule, dead, or a queue's name [default: retry and dead]")))]
pub struct Summary {
    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    filter: Filter,

    #[command(flatten)]
    common: Common,
}

impl Summary {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let groups = Console::run(self.common, async |admin, _| Ok(admin.failures(&self.filter).await?))?;
        match (self.json, groups.is_empty()) {
            (true, _) => print_json(&groups)?,
            (false, true) => remark("No job matches."),
            (false, false) => table(
                &mut io::stdout(),
                [">JOBS", "PLACE", "CLASS", "ERROR", ">LATEST", "MESSAGE"],
                groups.into_iter().map(row),
            )?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn row(group: FailureGroup) -> [String; 6] {
    let age = group.last_failed_at.map(|at| format!("{} ago", brief(Timestamp::now().as_secs_f64() - at)));
    [group.jobs.to_string(), group.place, group.class, group.error_class, age.unwrap_or_default(), group.error_message]
}
