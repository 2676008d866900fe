//! The command line, with Rust workers in it.

use std::process::ExitCode;

use posse_runner::native::Registry;

use crate::Worker;

/// The whole `posse` command line, with your workers added.
///
/// The daemon's processes are this same program started again, so `main` runs once in each. Keep it short, do not make
/// it `async`, and let workers open their connections when they first need them.
#[derive(Default)]
#[must_use]
pub struct Daemon(Registry);

impl Daemon {
    /// One with no Rust workers, which is the plain `posse`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has this worker run the jobs of its class, even if the Ruby app has a class of that name.
    ///
    /// # Panics
    ///
    /// If the class already has a worker.
    pub fn register<W: Worker>(mut self, worker: W) -> Self {
        assert!(self.0.add(worker), "{} is registered twice", W::CLASS);
        self
    }

    /// Does what this process's arguments say.
    pub fn main(self) -> ExitCode {
        posse_cli::main(self.0)
    }
}
