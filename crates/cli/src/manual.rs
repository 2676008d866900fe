//! `posse man` and `posse completions`, both made from the definitions that `--help` shows.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, CommandFactory};

use crate::Cli;

/// Write the manual pages
#[derive(Args)]
#[command(after_help = "Examples:\n  posse man ~/.local/share/man/man1")]
pub struct Man {
    /// Where to write them
    directory: PathBuf,
}

/// Print a shell's completions
#[derive(Args)]
#[command(after_help = "Examples:\n  source <(posse completions bash)")]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Man {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        fs::create_dir_all(&self.directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &self.directory))
            .with_context(|| format!("cannot write to {}", self.directory.display()))?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Completions {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        // The generator panics if its output is closed.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "posse", &mut script);
        io::stdout().write_all(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}
