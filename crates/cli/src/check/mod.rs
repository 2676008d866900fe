//! `posse check`

mod boot;
mod readers;
mod report;

use std::io;
use std::process::ExitCode;

use clap::Args;
use posse_catalog::Group;
use posse_config::{Flags, Resolved, Settings};
use posse_supervisor::Preflight;

use self::report::Report;
use crate::setup;
use crate::terminal::print_json;

/// Show the effective settings, where each came from, and what is wrong with them
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse check --config /etc/gitlab/gitlab.rb
  posse check --strict --queue-selector 'urgency=high' 'urgency!=high'
  posse check --boot -r .                      before a deploy

It takes the flags and groups of `posse run`. Without --boot it starts nothing.")]
pub struct Check {
    /// Also load and start the app, and try Redis, the log files and the ports; fail if `run` could not work
    #[arg(long)]
    boot: bool,
    /// Exit non-zero on warnings too
    #[arg(long)]
    strict: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

impl Check {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        // What `posse run` would take for an app is to be checked as `posse run` would run it.
        let is_own_app = !self.flags.daemon.groups.is_empty() || std::path::Path::new("config/application.rb").exists();
        let Resolved { settings, origins, mut warnings, .. } =
            if is_own_app { setup::resolve(self.flags)? } else { crate::common::resolve_or_packaged(self.flags)? };
        if settings.app.is_some() || self.boot {
            crate::run::check_app(&settings)?;
        }
        let (groups, mut notes) = (settings.effective_groups(), Vec::new());
        if groups.is_none() && !self.boot {
            notes.push("no group is given, so the app's sidekiq.yml chooses the queues when it loads".to_owned());
        }
        let groups = groups.unwrap_or_default();
        warnings.extend(settings.advice());
        let has_waitlists = setup::block_on(look_at_redis(&settings, &groups, &mut warnings, &mut notes));
        let has_waitlists = has_waitlists.unwrap_or_else(|error| {
            notes.push(format!("the queues were not looked at: {error:#}"));
            false
        });
        let preflight = match self.boot {
            true => boot::run(&settings, &mut warnings, &mut notes)?,
            false => {
                notes.push(
                    "not checked: whether the app loads, its patches and ports, and the log files; --boot does".into(),
                );
                Preflight::default()
            }
        };
        let Preflight { pools, faults } = preflight;
        if has_waitlists || settings.flows().any(|flow| !flow.is_free()) || pools.iter().any(|pool| pool.is_throttled) {
            notes.extend(readers::notes(&settings));
        }
        let has_failed = !faults.is_empty() || (self.strict && !warnings.is_empty());
        let report = Report { settings, origins, groups, pools, faults, warnings, notes };
        match self.json {
            true => print_json(&report.to_json())?,
            false => report.write(&mut io::stdout().lock())?,
        }
        Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

/// Says whether any jobs are held back.
async fn look_at_redis(
    settings: &Settings,
    groups: &[Group],
    warnings: &mut Vec<String>,
    notes: &mut Vec<String>,
) -> anyhow::Result<bool> {
    let mut store = crate::connect::open(settings).await?;
    warnings.extend(store.inspect().await?.eviction_warning());
    let names = store.full_queues().await?;
    let overview = store.overview(names, &settings.router.catalog).await?;
    for queue in overview.queues.iter().filter(|queue| queue.is_unheard()) {
        if groups.iter().any(|group| group.queues.contains(&queue.name)) {
            let (name, count) = (&queue.name, queue.total());
            notes.push(format!("the queue {name} holds {count} jobs, which a daemon with these settings will work"));
        } else {
            warnings.push(queue.unheard_warning());
        }
    }
    Ok(!overview.waitlists.is_empty())
}
