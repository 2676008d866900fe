//! The supervisor: one process that keeps a pool running for each queue group.
//!
//! - `supervisor` is its loop. Signals, child exits, pools' notices and the clock are its events.
//! - `child` is one pool's process, and `embedded` the private Redis of `--embedded-redis`.
//! - `release` and `terminal` are where it runs, and `preflight` tries its start for `posse check --boot`.
//! - `sinks` writes every process's log lines out whole, and `text` words them for people.
//! - `systemd` and `http` say how the daemon is doing, from its own `metrics` and what the `monitor` sees in Redis.
//! - `give_back` returns held-back jobs to their queues once no daemon works those.
//! - [`remote`] is how `posse reload` and its like reach it.

mod child;
mod embedded;
mod event;
mod give_back;
mod http;
pub mod journald;
mod metrics;
mod monitor;
mod ping;
mod preflight;
mod release;
pub mod remote;
mod sinks;
mod supervisor;
mod systemd;
mod terminal;
mod text;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use posse_config::Resolved;
use posse_log as log;
use posse_pool::Plan;
pub use preflight::Preflight;

/// Why the daemon cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot write to {0}: {1}")]
    Write(PathBuf, io::Error),
    #[error("--embedded-redis: {0}")]
    Embedded(String),
    #[error("cannot serve {what} on {address}: {cause}")]
    Serve { what: &'static str, address: String, cause: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads the settings again, for a rolling restart.
pub type Reload = Box<dyn Fn() -> Result<Resolved, String>>;

/// Runs the daemon until it is told to stop.
pub fn run(resolved: Resolved, reload: Reload) -> Result<ExitCode, Error> {
    let sinks = sinks::Sinks::open(&resolved.settings.logs)?;
    let output = start_log(&sinks, &resolved.settings);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let code =
        runtime.block_on(async { Ok(supervisor::Supervisor::start(resolved, reload, sinks).await?.run().await) });
    runtime.shutdown_background();
    output.flush(Duration::from_secs(5));
    code
}

/// How a pool is named in the log and in `ps`.
fn title(plan: &Plan) -> String {
    if plan.keeps_mold {
        return "keeper of the preloaded app".into();
    }
    let queues = plan.group().map_or("default", |group| &group.source);
    format!("{} ({})", plan.number, queues.chars().take(100).collect::<String>())
}

/// For a command that runs for long, and must not write to a daemon's files.
pub fn log_to_standard_output(settings: &posse_config::Settings) -> Result<log::Output, Error> {
    let first = settings.logs.first().cloned();
    let logs =
        Vec::from_iter(first.map(|first| posse_config::Destination { target: posse_config::Target::Stdout, ..first }));
    Ok(start_log(&sinks::Sinks::open(&logs)?, settings))
}

fn start_log(sinks: &sinks::Sinks, settings: &posse_config::Settings) -> log::Output {
    let sinks = sinks.clone();
    let output = log::Output::start(move |lines| sinks.write(lines));
    log::install(output.clone());
    log::set_level(settings.log_level);
    output
}
