//! The command line: one file for each subcommand.

mod app;
mod batches;
mod cancel;
mod catalog;
mod check;
mod common;
mod connect;
mod console;
mod daemon;
mod demo;
mod enqueue;
mod flatten;
mod jobs;
mod limit;
mod local;
mod manual;
mod migrate;
mod pause;
mod release;
mod routes;
mod run;
mod setup;
mod sidekiq_flags;
mod status;
mod terminal;
mod web;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::OnceLock;
use std::{env, io};

use clap::{Parser, Subcommand};
use posse_catalog::text::printable;
use posse_runner::native::{self, Registry};
use posse_supervisor::journald;

/// A job daemon that runs Sidekiq jobs, loses none, and replaces sidekiq-cluster.
#[derive(Parser)]
#[command(
    name = "posse",
    version,
    propagate_version = true,
    infer_long_args = true,
    args_override_self = true,
    max_term_width = 120
)]
#[command(after_help = "\
Examples:
  posse demo
  posse run -r . --queue-selector 'urgency=high' 'urgency!=high'
  posse status")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(Box<run::Run>),
    Reload(daemon::Reload),
    Quiet(daemon::Quiet),
    Stop(daemon::Stop),
    Signal(daemon::Signal),
    Demo(demo::Demo),
    Check(Box<check::Check>),
    Flatten(flatten::Flatten),
    Routes(Box<routes::Routes>),
    Enqueue(Box<enqueue::Enqueue>),
    Migrate(migrate::Migrate),
    Catalog(catalog::WriteCatalog),
    Status(status::Status),
    Web(web::Web),
    Jobs(Box<jobs::Jobs>),
    Cancel(Box<cancel::Cancel>),
    Batches(Box<batches::Batches>),
    Pause(pause::Pause),
    Resume(pause::Resume),
    Limit(limit::Limit),
    Release(release::Release),
    Man(manual::Man),
    Completions(manual::Completions),
    /// What the supervisor starts. The title is only for `ps`.
    #[command(hide = true)]
    Pool {
        title: String,
    },
    /// What a pool starts, for Rust workers and commands.
    #[command(hide = true)]
    Runner,
    #[command(hide = true)]
    Janitor,
}

static REGISTRY: OnceLock<Registry> = OnceLock::new();

/// The Rust workers of this binary.
fn registry() -> &'static Registry {
    REGISTRY.get_or_init(Registry::default)
}

/// Runs the command line of this process.
pub fn main(workers: Registry) -> ExitCode {
    _ = REGISTRY.set(workers);
    let arguments = arguments();
    let result = setup::hide_password(&arguments).map_err(Into::into);
    match result.and_then(|()| Cli::parse_from(arguments).command.execute()) {
        Ok(code) => code,
        // Whoever was reading has seen enough.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let prefix =
                if journald::receives(io::stderr()) { journald::prefix(posse_config::Level::Error) } else { "" };
            let lines = format!("posse: {error:#}");
            let lines = String::from_iter(lines.lines().map(|line| format!("{prefix}{}\n", printable(line))));
            _ = io::Write::write_all(&mut io::stderr(), lines.as_bytes());
            let is_final = error.is::<run::BadSettings>() && env::var_os("NOTIFY_SOCKET").is_some();
            if is_final { ExitCode::from(run::BadSettings::STATUS) } else { ExitCode::FAILURE }
        }
    }
}

impl Command {
    fn execute(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(run) => run.execute(),
            Self::Reload(reload) => reload.execute(),
            Self::Quiet(quiet) => quiet.execute(),
            Self::Stop(stop) => stop.execute(),
            Self::Signal(signal) => signal.execute(),
            Self::Demo(demo) => demo.execute(),
            Self::Check(check) => check.execute(),
            Self::Flatten(flatten) => flatten.execute(),
            Self::Routes(routes) => routes.execute(),
            Self::Enqueue(enqueue) => enqueue.execute(),
            Self::Migrate(migrate) => migrate.execute(),
            Self::Catalog(catalog) => catalog.execute(),
            Self::Status(status) => status.execute(),
            Self::Jobs(jobs) => jobs.execute(),
            Self::Pause(pause) => pause.execute(),
            Self::Resume(resume) => resume.execute(),
            Self::Limit(limit) => limit.execute(),
            Self::Cancel(cancel) => cancel.execute(),
            Self::Batches(batches) => batches.execute(),
            Self::Web(web) => web.execute(),
            Self::Release(release) => release.execute(),
            Self::Man(man) => man.execute(),
            Self::Completions(completions) => completions.execute(),
            Self::Runner => {
                _ = rustix::thread::set_name(c"posse-runner");
                Ok(native::main(registry())?)
            }
            Self::Janitor => {
                _ = rustix::thread::set_name(c"posse-janitor");
                Ok(posse_runner::janitor::main()?)
            }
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
    if arguments.get(1).is_some_and(|command| ["run", "check", "routes"].iter().any(|name| command == name)) {
        sidekiq_flags::translate(&mut arguments);
    }
    arguments
}
