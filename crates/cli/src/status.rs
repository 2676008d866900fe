//! `posse status`

use std::collections::VecDeque;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Args;
use posse_admin::status::{HeldBack, Pause, Process, Queue, Report, Rule, Running, Waiting, WaitingKey};
use posse_catalog::text::printable;
use posse_config::Redis;

use crate::common::Common;
use crate::connect;
use crate::local::Daemon;
use crate::setup;
use crate::terminal::{self, Style, brief, paint, remark, section};

/// How many rows a table gets without --all. The worst queues and the oldest jobs are shown.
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
    /// Show every queue, process and running job, not only the worst 25
    #[arg(short, long)]
    all: bool,

    /// Print JSON; with --watch, one line each time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

impl Status {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let Self { watch, all, json, common } = self;
        let (settings, most) = (common.settings()?, if all || json { usize::MAX } else { MAX_ROWS });
        setup::block_on(async {
            let mut store = connect::announced(&settings).await?;
            if !(json || watch) {
                warn_of_local_trouble(&settings.redis);
            }
            let (full, mut rates) = (store.full_queues().await?, Rates::default());
            loop {
                let mut screen = Vec::new();
                match Report::gather(&mut store, &settings, full.clone(), most).await {
                    Ok(report) if json && watch => terminal::json(&mut screen, &serde_json::to_string(&report)?)?,
                    Ok(report) if json => terminal::json(&mut screen, &serde_json::to_string_pretty(&report)?)?,
                    Ok(report) if watch => {
                        screen = frame(&report, &rates.heading(store.run_counts().await.ok()), most)?
                    }
                    Ok(report) => show(&mut screen, &report, most)?,
                    Err(error) if watch => remark(format_args!("{}: {error}", settings.redis)),
                    Err(error) => anyhow::bail!("{}: {error}", settings.redis),
                }
                io::stdout().write_all(&screen)?;
                io::stdout().flush()?;
                if !watch {
                    return Ok(ExitCode::SUCCESS);
                }
                tokio::time::sleep(WATCH_INTERVAL).await;
            }
        })
    }
}

/// A daemon on this host can say more than it records in Redis, such as that it is quiet or has a frozen pool.
fn warn_of_local_trouble(redis: &Redis) {
    for Daemon { pid, description } in Daemon::all() {
        if let Some(description) = description
            && description.redis.is_some_and(|theirs| theirs.is_same_database(redis))
            && let Some(trouble) = description.trouble
        {
            remark(format_args!("warning: the daemon {pid} on this host is not ready: {trouble}; see its log"));
        }
    }
}

/// Sidekiq's counts of runs as they were at the last few looks. Processes add to those only as they beat.
#[derive(Default)]
struct Rates(VecDeque<(Instant, [usize; 2])>);

impl Rates {
    fn heading(&mut self, counts: Option<[usize; 2]>) -> String {
        self.0.extend(counts.map(|counts| (Instant::now(), counts)));
        self.0.drain(..self.0.len().saturating_sub(16));
        let clock = format!("{:.0}", jiff::Timestamp::now());
        let Some(((began, before), (_, now))) = self.0.front().zip(self.0.back()).filter(|_| self.0.len() > 1) else {
            return format!("{clock}  measuring rates");
        };
        let [runs, failures] = [0, 1].map(|n| now[n].saturating_sub(before[n]) as f64 / began.elapsed().as_secs_f64());
        format!("{clock}  {runs:.1} jobs/s, {failures:.1} failures/s")
    }
}

/// One look of --watch. On a terminal, tables are cut until it fits, and no line wraps.
fn frame(report: &Report, heading: &str, most: usize) -> io::Result<Vec<u8>> {
    let size = rustix::termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_row > 1);
    let mut text = Vec::new();
    for most in [most, 15, 10, 7, 5, 3, 2, 1] {
        text = format!("{heading}\n\n").into_bytes();
        show(&mut text, report, most)?;
        if size.is_none_or(|size| text.split(|byte| *byte == b'\n').count() <= size.ws_row.into()) {
            break;
        }
    }
    let Some(size) = size else { return Ok(text) };
    let lines = text.split_inclusive(|byte| *byte == b'\n').take(usize::from(size.ws_row) - 1);
    Ok([&b"\x1b[H\x1b[2J\x1b[?7l"[..]].into_iter().chain(lines).chain([&b"\x1b[?7h"[..]]).flatten().copied().collect())
}

fn show(out: &mut impl Write, report: &Report, most: usize) -> io::Result<()> {
    let mut queues = Vec::from_iter(&report.queues);
    if queues.len() > most {
        queues = report.worst_queues().into_iter().filter(|queue| queue.total() > 0).take(most).collect();
    }
    let full = report.queues.iter().filter(|queue| queue.total() > 0).count().saturating_sub(most);
    let empty = report.queues.len() - queues.len() - full;
    section(
        out,
        ["QUEUE", ">JOBS", ">HELD BACK", ">LATENCY", ">LISTENERS", "CLASSES"],
        queues.into_iter().map(queue_row),
    )?;
    section(out, ["PAUSED", "FOR"], report.pauses.iter().take(most).map(pause_row))?;
    let has_rule = |class: &str| report.rules.iter().any(|rule| rule.kind == "class" && rule.name == class);
    let classes = report.held_back.iter().filter(|held| !held.limits.is_none() || !has_rule(&held.class));
    section(out, ["CLASS", "LIMITS", ">HELD BACK"], classes.take(most).map(held_back_row))?;
    section(out, ["LIMITED", "JOBS", "LIMITS"], report.rules.iter().take(most).map(rule_row))?;
    let keys = report.keys.iter().take(most).map(key_row);
    section(out, ["KEY", "QUEUE", "CLASS", ">WAITING", ">RUNNING", ">LATENCY", "WAITS FOR"], keys)?;
    section(out, ["WAITING", "QUEUE", "REASON", ">JOBS"], report.waiting.iter().take(most).map(waiting_row))?;
    section(
        out,
        ["PROCESS", "KIND", "STATE", ">BUSY", ">MEMORY", "QUEUES"],
        report.processes.iter().take(most).map(process_row),
    )?;
    let reloads =
        report.daemons.iter().filter_map(|daemon| Some([daemon.name.clone(), daemon.last_reload.as_ref()?.summary()]));
    section(out, ["DAEMON", "LAST RELOAD"], reloads.take(most))?;
    let running = report.running.iter().take(most).map(running_row);
    section(out, ["RUNNING", "JID", "QUEUE", ">AGE", "PROCESS"], running)?;

    let Report { scheduled, retry, dead, .. } = report;
    write!(out, "{} running, {scheduled} scheduled, {retry} to retry, {dead} dead", report.running.len())?;
    writeln!(out, "{}", if empty > 0 { format!("; {empty} empty queues are not shown") } else { String::new() })?;
    let of_daemons = report.daemons.iter().flat_map(|daemon| daemon.troubles()).map(|(_, trouble)| trouble);
    for text in
        of_daemons.take(most).chain(report.stalls().take(most)).chain(report.warnings.iter().take(most).cloned())
    {
        writeln!(out, "{}: {}", paint(Style::Yellow, "warning"), printable(&text))?;
    }
    let cut = [
        (full, "queues with jobs"),
        (report.processes.len().saturating_sub(most), "processes"),
        (report.daemons.len().saturating_sub(most), "daemons"),
        (report.warnings.len().saturating_sub(most), "warnings"),
    ];
    let cut = Vec::from_iter(cut.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")));
    if cut.is_empty() { Ok(()) } else { writeln!(out, "Not shown without --all: {}.", cut.join(", ")) }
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
        format!("{}{}", if queue.latency_sampled { "at least " } else { "" }, brief(queue.latency_s)),
        queue.listeners.to_string(),
        classes.collect::<Vec<_>>().join(", "),
    ]
}

fn process_row(process: &Process) -> [String; 6] {
    let state = match process.quiet {
        _ if process.is_silent() => format!("silent for {}", brief(process.silent_s)),
        true => "quiet".into(),
        false if process.trouble.is_some() => "stalled".into(),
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
