//! `posse flatten`

use std::io::Write;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use posse_config::{Error, Flags};

/// Evaluate a settings file, and write only Posse's settings, as plain values
#[derive(Args)]
#[command(after_help = "\
Examples:
  sudo posse flatten --config /etc/gitlab/gitlab.rb --output /run/posse/settings.rb

It is for a daemon whose user may not read the file, or the files that it reads. Run it before each start and reload.")]
pub struct Flatten {
    /// Settings in gitlab.rb's syntax [default: /etc/posse/gitlab.rb if it exists, else /etc/gitlab/gitlab.rb]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The file to write. Only the owner of its directory can read it
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

impl Flatten {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let own = Some(PathBuf::from("/etc/posse/gitlab.rb")).filter(|path| path.exists());
        let config = self.config.or(own).unwrap_or_else(|| "/etc/gitlab/gitlab.rb".into());
        check(&config)?;
        let text = posse_config::flatten(&config, &posse_config::variables())?;
        write(&self.output, &text).with_context(|| format!("cannot write {}", self.output.display()))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Settings that would stop the daemon must not take the place of the last that worked.
fn check(config: &Path) -> Result<(), Error> {
    let mut flags = Flags::default();
    flags.app.config = Some(config.to_owned());
    // Which queues there are depends on flags that only the daemon has.
    flags.daemon.sidekiq_queues.push("default".into());
    match crate::setup::resolve(flags) {
        Err(error @ Error::Setting { .. }) => Err(error),
        _ => Ok(()),
    }
}

/// A new file takes the old one's place, so root never writes through a link that the directory's owner has left.
fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(".".as_ref());
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    if rustix::process::geteuid().is_root() {
        let owner = directory.metadata()?;
        fchown(file.as_file(), Some(owner.uid()), Some(owner.gid()))?;
    }
    file.persist(path)?;
    Ok(())
}
