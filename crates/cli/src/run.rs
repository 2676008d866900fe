//! `posse run`

use std::env;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{bail, ensure};
use clap::Args;
use posse_config::{Flags, Settings};

/// Run the daemon: a supervisor, and a pool of workers for each queue group
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse run -r .                                 the queues in the app's config/sidekiq.yml
  posse run -r . mailers default,default,low     two pools; `default` has twice the weight of `low`
  posse run -r . --queue-selector 'urgency=high' 'urgency!=high'

Signals: TERM or INT stops, TSTP quiets, TTIN logs running jobs, HUP or USR2 restarts pool by pool, USR1 reopens logs.")]
pub struct Run {
    /// Print the Sidekiq command that each pool stands for, and exit
    #[arg(short, long, alias = "dry-run")]
    dryrun: bool,
    /// Print the queues of each group, and exit
    #[arg(long)]
    list_queues: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Starting again would not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadSettings(String);

impl BadSettings {
    /// `EX_CONFIG`, which the units tell systemd not to restart after.
    pub const STATUS: u8 = 78;
}

impl Run {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        ensure!(!(self.dryrun && self.list_queues), "The --dryrun and --list-queues options are mutually exclusive");
        if !self.dryrun && !self.list_queues {
            let read = move || {
                let resolved = crate::setup::resolve(self.flags.clone())?;
                check_app(&resolved.settings).map(|()| resolved)
            };
            let read = move || read().map_err(|error| format!("{error:#}"));
            return Ok(posse_supervisor::run(read().map_err(BadSettings)?, Arc::new(read))?);
        }
        let resolved = crate::setup::resolve(self.flags.clone())?;
        for warning in &resolved.warnings {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
        if self.dryrun { print_commands(&resolved.settings) } else { print_queues(&resolved.settings) }?;
        Ok(ExitCode::SUCCESS)
    }
}

pub fn check_app(settings: &Settings) -> anyhow::Result<()> {
    let Some(app) = &settings.app else {
        if settings.workers.values().any(|options| options.is_native()) && !settings.stock_sidekiq {
            let is_for_ruby = |argument: &String| argument.starts_with("-q") || argument.starts_with("-C");
            ensure!(
                !settings.sidekiq_arguments.iter().any(is_for_ruby),
                "-q and -C need a Ruby app; name queues as groups"
            );
            return Ok(());
        }
        bail!("there is no app to run: the working directory is not a Rails root; name one, or a Ruby file, with -r");
    };
    check_loadable(app)
}

pub fn check_loadable(app: &posse_config::App) -> anyhow::Result<()> {
    let path = app.require.display();
    ensure!(app.require.exists(), "-r: {path} does not exist");
    let is_loadable = app.is_implied || app.require.is_file() || app.require.join("config/application.rb").exists();
    ensure!(is_loadable, "-r: {path} has no config/application.rb; name a Rails root or a Ruby file");
    Ok(())
}

fn print_commands(settings: &Settings) -> io::Result<()> {
    let require = settings.app.as_ref().map_or_else(env::current_dir, |app| Ok(app.require.clone()))?;
    for plan in posse_pool::plans(settings) {
        let words: Vec<_> = plan.sidekiq_arguments(&require).iter().map(|word| escape(word)).collect();
        writeln!(io::stdout(), "bundle exec sidekiq {}", words.join(" "))?;
    }
    Ok(())
}

/// Escapes a word for a shell as Ruby does, with backslashes.
fn escape(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.,:+/@".contains(c);
    word.chars().flat_map(|c| (!is_plain(c)).then_some('\\').into_iter().chain([c])).collect()
}

fn print_queues(settings: &Settings) -> io::Result<()> {
    let mut groups: Vec<_> = settings.groups.iter().map(|group| group.queues.clone()).collect();
    if groups.is_empty() {
        writeln!(
            io::stderr(),
            "warning: no group is given, so these apply only if the app's sidekiq.yml names no queues"
        )?;
        groups.push(settings.router.known_queues());
    }
    groups.iter_mut().for_each(|queues| queues.sort());
    groups.iter().flatten().try_for_each(|queue| writeln!(io::stdout(), "{queue}"))
}
