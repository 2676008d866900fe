//! `posse check`

mod boot;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;
use posse_catalog::{Group, text::printable};
use posse_config::{Flags, Recurring, Resolved, Settings};
use posse_job::Timestamp;
use posse_supervisor::Preflight;
use serde_json::json;

use crate::setup;
use crate::terminal::{Style, paint, section, table};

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
        if let Err(error) = setup::block_on(look_at_redis(&settings, &groups, &mut warnings, &mut notes)) {
            notes.push(format!("the queues were not looked at: {error:#}"));
        }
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

        let out = &mut io::stdout().lock();
        let threads = |group: &Group| settings.concurrency.threads(group.queues.len());
        let next_runs = |job: &Recurring| -> Vec<_> {
            let ticks = std::iter::successors(job.cron.after(Timestamp::now()), |tick| job.cron.after(*tick));
            ticks.take(3).map(|tick| job.cron.show(tick)).collect()
        };
        if self.json {
            let entry = |job: &Recurring| json!({ "name": job.name, "class": job.class, "cron": job.cron, "next": next_runs(job) });
            let schedule: Vec<_> = settings.schedule.iter().map(entry).collect();
            let groups: Vec<_> = groups
                .iter()
                .map(|g| json!({ "group": g.source, "concurrency": threads(g), "queues": g.queues }))
                .collect();
            writeln!(
                out,
                "{:#}",
                json!({ "settings": origins, "groups": groups, "schedule": schedule, "pools": pools, "errors": faults, "warnings": warnings, "notes": notes })
            )?;
        } else {
            let (usual, set): (Vec<_>, Vec<_>) = origins.into_iter().partition(|origin| origin.source == "default");
            for fault in &faults {
                writeln!(out, "{}: {}", paint(Style::Red, "error"), printable(fault))?;
            }
            for warning in &warnings {
                writeln!(out, "{}: {}", paint(Style::Yellow, "warning"), printable(warning))?;
            }
            writeln!(out, "{}", if warnings.is_empty() && faults.is_empty() { "No problems found.\n" } else { "" })?;
            section(
                out,
                ["SETTING", "VALUE", "FROM"],
                set.into_iter().map(|origin| [origin.name, origin.value, origin.source]),
            )?;
            let row = |(number, group): (usize, &Group)| {
                [
                    number.to_string(),
                    group.source.clone(),
                    threads(group).to_string(),
                    group.tag().replacen("queues:", "", 1),
                ]
            };
            if pools.is_empty() {
                table(out, [">POOL", "GROUP", ">THREADS", "QUEUES"], groups.iter().enumerate().map(row))?;
                writeln!(out)?;
            }
            boot::show(out, &pools)?;
            let row = |job: &Recurring| {
                [job.name.clone(), job.class.clone(), job.cron.to_string(), next_runs(job).join("  ")]
            };
            section(out, ["RECURRING", "CLASS", "CRON", "NEXT RUNS"], settings.schedule.iter().map(row))?;
            section(out, ["NOT SET", "VALUE", "FROM"], usual.into_iter().map(usual_row))?;
            notes.iter().try_for_each(|note| writeln!(out, "note: {}", printable(note)))?;
        }
        Ok(if !faults.is_empty() || (self.strict && !warnings.is_empty()) {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        })
    }
}

/// What applies in place of a setting that has no value of its own.
fn usual_row(origin: posse_config::Origin) -> [String; 3] {
    let meaning = match origin.name.as_str() {
        _ if origin.value != "none" => &origin.value,
        "concurrency" => "sidekiq.yml's, else 20",
        "shutdown_timeout" => "sidekiq.yml's, else 25s",
        "queue_groups" => "the app's own queues",
        "sidekiq_config" => "config/sidekiq.yml, if it exists",
        "log_directory" | "log_file" => "standard output",
        "tag" => "the app's own",
        "max_concurrency" | "min_concurrency" | "job_timeout" | "max_rss" => "no limit",
        name if name.starts_with("memory_killer") => "no limit",
        name if name.ends_with("_address") || name == "embedded_redis" => "off",
        _ => "not set",
    };
    [origin.name.clone(), meaning.into(), origin.source]
}

async fn look_at_redis(
    settings: &Settings,
    groups: &[Group],
    warnings: &mut Vec<String>,
    notes: &mut Vec<String>,
) -> anyhow::Result<()> {
    let mut store = crate::common::open(settings).await?;
    warnings.extend(store.inspect().await?.eviction_warning());
    let names = store.full_queues().await?;
    for queue in store.overview(names).await?.queues.iter().filter(|queue| queue.is_unheard()) {
        if groups.iter().any(|group| group.queues.contains(&queue.name)) {
            let (name, count) = (&queue.name, queue.total());
            notes.push(format!("the queue {name} holds {count} jobs, which a daemon with these settings will work"));
        } else {
            warnings.push(queue.unheard_warning());
        }
    }
    Ok(())
}
