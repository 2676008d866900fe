//! `posse status`

mod keys;
mod report;

use std::io::{self, IsTerminal, Write};
use std::{process::ExitCode, time::Duration};

use clap::Args;
use posse_catalog::text::printable;

use self::keys::{Rule, WaitingKey};
use self::report::{HeldBack, Pause, Process, Queue, Report, Running, Waiting};
use crate::common::{self, Common};
use crate::setup;
use crate::terminal::{self, Style, brief, paint, section};

/// With more queues than this the empty ones are only counted, and with more running jobs the youngest are.
const MAX_ROWS: usize = 25;
const WATCH_INTERVAL: Duration = Duration::from_secs(2);

/// Show the queues, the processes that work them, and the jobs that are running
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse status --config /etc/posse/posse.rb
  posse status --watch
  posse status --json | jq '.queues[] | select(.latency_s > 60) | .name'")]
pub struct Status {
    /// Show it again every 2 seconds
    #[arg(short, long)]
    watch: bool,
    /// Print JSON; with --watch, one line each time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

impl Status {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let Self { watch, json, common } = self;
        let settings = common.settings()?;
        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            let full = store.full_queues().await?;
            loop {
                let mut screen = Vec::new();
                if watch && !json && io::stdout().is_terminal() {
                    screen.extend(b"\x1b[H\x1b[2J");
                }
                match Report::gather(&mut store, &settings, full.clone()).await {
                    Ok(report) if json && watch => terminal::json(&mut screen, &serde_json::to_string(&report)?)?,
                    Ok(report) if json => terminal::json(&mut screen, &serde_json::to_string_pretty(&report)?)?,
                    Ok(report) => show(&mut screen, &report)?,
                    Err(error) if watch => terminal::remark(format_args!("{}: {error}", settings.redis)),
                    Err(error) => anyhow::bail!("{}: {error}", settings.redis),
                }
                io::stdout().write_all(&screen)?;
                if !watch {
                    return Ok(ExitCode::SUCCESS);
                }
                tokio::time::sleep(WATCH_INTERVAL).await;
            }
        })
    }
}

fn show(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let is_shown = |queue: &&Queue| report.queues.len() <= MAX_ROWS || !queue.classes.is_empty() || queue.size > 0;
    let queues: Vec<_> = report.queues.iter().filter(is_shown).map(queue_row).collect();
    let empty = report.queues.len() - queues.len();
    section(out, ["QUEUE", ">JOBS", ">HELD BACK", ">LATENCY", ">LISTENERS", "CLASSES"], queues)?;
    section(out, ["PAUSED", "FOR"], report.pauses.iter().map(pause_row))?;
    let has_rule = |class: &str| report.rules.iter().any(|rule| rule.kind == "class" && rule.name == class);
    let classes = report.held_back.iter().filter(|held| !held.limits.is_none() || !has_rule(&held.class));
    section(out, ["CLASS", "LIMITS", ">HELD BACK"], classes.map(held_back_row))?;
    section(out, ["LIMITED", "JOBS", "LIMITS"], report.rules.iter().map(rule_row))?;
    let keys = report.keys.iter().map(key_row);
    section(out, ["KEY", "QUEUE", "CLASS", ">WAITING", ">RUNNING", ">LATENCY", "WAITS FOR"], keys)?;
    section(out, ["WAITING", "QUEUE", "REASON", ">JOBS"], report.waiting.iter().map(waiting_row))?;
    section(out, ["PROCESS", "KIND", "STATE", ">BUSY", ">MEMORY", "QUEUES"], report.processes.iter().map(process_row))?;
    let running = report.running.iter().take(MAX_ROWS).map(running_row);
    section(out, ["RUNNING", "JID", "QUEUE", ">AGE", "PROCESS"], running)?;

    let Report { scheduled, retry, dead, .. } = report;
    write!(out, "{} running, {scheduled} scheduled, {retry} to retry, {dead} dead", report.running.len())?;
    writeln!(out, "{}", if empty > 0 { format!("; {empty} empty queues are not shown") } else { String::new() })?;
    report
        .warnings
        .iter()
        .try_for_each(|text| writeln!(out, "{}: {}", paint(Style::Yellow, "warning"), printable(text)))
}

fn pause_row(pause: &Pause) -> [String; 2] {
    let within = pause.within.as_ref().map(|(kind, name)| format!(" --{kind} {name}")).unwrap_or_default();
    [
        format!("--{} {}{within}", pause.kind, pause.name),
        pause.remaining_s.map_or_else(|| "until resumed".into(), brief),
    ]
}

fn held_back_row(held: &HeldBack) -> [String; 3] {
    [held.class.clone(), held.limits.to_string(), held.waiting.to_string()]
}

fn rule_row(rule: &Rule) -> [String; 3] {
    let jobs = match (&rule.key, &rule.fair_by) {
        (Some(key), _) => format!("the key {key}"),
        (None, Some(path)) => format!("each key, by {path}"),
        (None, None) => rule.jobs.replace('_', " "),
    };
    let weight = rule.weight.map(|weight| format!("; weight {weight}")).unwrap_or_default();
    [format!("--{} {}", rule.kind, rule.name), jobs, format!("{}{weight}", rule.limits)]
}

fn key_row(key: &WaitingKey) -> [String; 7] {
    let WaitingKey { key, queue, class, waiting, running, latency_s, waits_for } = key;
    [
        key.clone(),
        queue.to_string(),
        format!("{class:.200}"),
        waiting.to_string(),
        running.to_string(),
        brief(*latency_s),
        (*waits_for).into(),
    ]
}

fn waiting_row(waiting: &Waiting) -> [String; 4] {
    [format!("{:.200}", waiting.class), waiting.queue.to_string(), waiting.reason.into(), waiting.jobs.to_string()]
}

fn queue_row(queue: &Queue) -> [String; 6] {
    let classes = queue.classes.iter().take(3).map(|one| format!("{:.60} {:.0}%", one.class, one.share * 100.0));
    [
        format!("{}{}", queue.name, if queue.paused { " (paused)" } else { "" }),
        queue.size.to_string(),
        queue.waiting.to_string(),
        brief(queue.latency_s),
        queue.listeners.to_string(),
        classes.collect::<Vec<_>>().join(", "),
    ]
}

fn process_row(process: &Process) -> [String; 6] {
    let state = match process.quiet {
        // Both kinds beat at least every 10 seconds.
        _ if process.silent_s > 20.0 => format!("silent for {}", brief(process.silent_s)),
        true => "quiet".into(),
        false => "working".into(),
    };
    let queues = match &process.queues[..] {
        [first @ .., _, _] if first.len() > 2 => format!("{} and {} more", first[..3].join(", "), first.len() - 1),
        few => few.join(", "),
    };
    let busy = format!("{}/{}", process.busy, process.concurrency);
    [process.identity.clone(), process.kind.into(), state, busy, format!("{} MiB", process.rss_bytes >> 20), queues]
}

fn running_row(job: &Running) -> [String; 5] {
    [
        format!("{:.200}", job.class),
        format!("{:.200}", job.jid),
        job.queue.clone(),
        brief(job.age_s),
        job.process.clone(),
    ]
}
