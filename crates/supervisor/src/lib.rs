//! The supervisor: one process that keeps a pool running for each queue group.
//!
//! The `supervisor-core` crate makes every decision. Start at `driver`, which feeds it and carries out its effects:
//!
//! - `child` is one pool's process, and `embedded` the private Redis of `--embedded-redis`.
//! - `source` reads the settings again, in the `release` and for the `terminal` where the daemon runs.
//! - `preflight` tries the daemon's start for `posse check --boot`.
//! - `notes` words what the core has to say. `sinks` writes every process's log lines out whole, as JSON or as `text`.
//! - `systemd` and `http` say how the daemon is doing, from its own `metrics` and what the `monitor` sees in Redis.
//! - `bulletin` tells other hosts of its last reload and its troubled pools.
//! - `give_back` returns held-back jobs to their queues once no daemon works those.
//! - [`remote`] is how `posse reload` and its like reach it.

mod bulletin;
mod child;
mod driver;
mod embedded;
mod error;
mod event;
mod give_back;
mod http;
pub mod journald;
mod metrics;
mod monitor;
mod notes;
mod preflight;
mod release;
pub mod remote;
mod sinks;
mod source;
mod systemd;
mod terminal;
mod text;

use std::process::ExitCode;
use std::time::Duration;

pub use error::Error;
use posse_config::Resolved;
use posse_log as log;
pub use preflight::Preflight;
pub use source::Reload;

/// Runs the daemon until it is told to stop.
pub fn run(resolved: Resolved, reload: Reload) -> Result<ExitCode, Error> {
    let sinks = sinks::Sinks::open(&resolved.settings.logs)?;
    let output = start_log(&sinks, &resolved.settings);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let code = runtime.block_on(driver::run(resolved, reload, sinks));
    runtime.shutdown_background();
    output.flush(Duration::from_secs(5));
    code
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
