//! The command line: one file for each subcommand.

mod demo;
mod run;

use std::{collections::HashMap, env, ffi::OsString, io, path::Path, process::ExitCode};

use clap::{Parser, Subcommand};
use posse_config::{Flags, Resolved};

/// A job daemon that runs Sidekiq jobs, loses none, and replaces sidekiq-cluster.
#[derive(Parser)]
#[command(name = "posse", version, infer_long_args = true, args_override_self = true, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(Box<run::Run>),
    Demo(demo::Demo),
    /// What the supervisor starts. The title is only for `ps`.
    #[command(hide = true)]
    Pool {
        title: String,
    },
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    match Cli::parse_from(arguments()).command.execute() {
        Ok(code) => code,
        // Whoever was reading has seen enough.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let lines: Vec<_> =
                format!("{error:#}").lines().map(|line| posse_catalog::text::printable(line).into_owned()).collect();
            _ = io::Write::write_all(&mut io::stderr(), format!("posse: {}\n", lines.join("\n")).as_bytes());
            ExitCode::FAILURE
        }
    }
}

impl Command {
    fn execute(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(run) => run.execute(),
            Self::Demo(demo) => demo.execute(),
            Self::Pool { .. } => {
                _ = rustix::thread::set_name(c"posse-pool");
                Ok(posse_pool::main()?)
            }
        }
    }
}

/// The arguments, with `run` put in if the program was called through a link named `sidekiq-cluster`.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = env::args_os().collect();
    if arguments.first().is_some_and(|program| Path::new(program).ends_with("sidekiq-cluster")) {
        arguments.insert(1, "run".into());
    }
    arguments
}

fn resolve(flags: Flags) -> Result<Resolved, posse_config::Error> {
    let text = |(name, value): (OsString, OsString)| Some((name.into_string().ok()?, value.into_string().ok()?));
    posse_config::resolve(flags, &env::vars_os().filter_map(text).collect::<HashMap<_, _>>())
}
