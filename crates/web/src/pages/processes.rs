//! Pools and Sidekiq processes, and the jobs that they are running.

use posse_admin::status::{Daemon, Process, Report, Running};

use crate::page::{Cell, Form, Page, Table};
use crate::visit::{Fault, Visit};

const ROWS: usize = 200;

pub(super) async fn page(visit: &mut Visit) -> Result<Page, Fault> {
    const COLUMNS: &[&str] = &["Process", "State", "Threads busy", ">Memory", "Queues", ""];
    let report = visit.report(0).await?;
    let rows = report.processes.iter().take(ROWS).map(row);
    let table = Table::new("Pools and Sidekiq processes", COLUMNS, "No process is alive on this Redis.", rows);
    let daemons = (!report.daemons.is_empty()).then(|| {
        let rows = report.daemons.iter().take(ROWS).map(daemon_row);
        Table::new("Daemons", &["Daemon", "Last reload", "Pools"], "", rows).of(report.daemons.len())
    });
    let running = running("Running jobs, the oldest first", &report, ROWS).of(report.running.len());
    let tables = [Some(table.of(report.processes.len())), daemons, Some(running)];
    Ok(Page::new("processes", "Processes", tables.into_iter().flatten().map(Table::block)))
}

fn daemon_row(daemon: &Daemon) -> Vec<Cell> {
    let reload = match &daemon.last_reload {
        None => Cell::text("none"),
        Some(reload) => match &reload.failure {
            Some(failure) => Cell::text(reload.summary()).tone("bad").note(failure),
            None => Cell::text(reload.summary()).tone("good"),
        },
    };
    let troubles = Vec::from_iter(daemon.troubled_pools.iter().map(|pool| daemon.describe(pool)));
    let pools = match troubles.len() {
        0 => Cell::text("none is down or crashing"),
        count => Cell::text(format_args!("{count} down or crashing")).tone("bad").note(troubles.join(". ")),
    };
    vec![Cell::text(&daemon.name).tone("code"), reload, pools]
}

fn row(process: &Process) -> Vec<Cell> {
    let Process { identity, busy, concurrency, queues, .. } = process;
    let (target, is_posse) = ([("identity", identity.as_str())], process.kind == "posse");
    let quiet =
        Form::new("Quiet", "processes/quiet", identity, &target).asking("It takes no more jobs until it is restarted.");
    let reload = Form::new("Reload", "processes/reload", identity, &target)
        .asking("Every pool of its daemon is replaced in turn.");
    let more = (queues.len() > 5).then(|| format!("and {} more", queues.len() - 5));
    vec![
        Cell::text(identity).tone("code").note(if is_posse { "" } else { "plain Sidekiq" }),
        match process.quiet {
            _ if process.is_silent() => {
                Cell::text(format_args!("silent for {}", posse_admin::brief(process.silent_s))).tone("bad")
            }
            true => Cell::text("quiet").tone("warn"),
            false => match &process.trouble {
                Some(trouble) => Cell::text("stalled").tone("bad").note(format!("It {trouble:.300}.")),
                None => Cell::text("working").tone("good"),
            },
        },
        Cell {
            progress: Some(*busy as f64 / (*concurrency).max(1) as f64),
            ..Cell::text(format_args!("{busy} of {concurrency}"))
        },
        Cell::text(format_args!("{} MiB", process.rss_bytes >> 20)),
        Cell::text(queues[..queues.len().min(5)].join(", ")).note(more.unwrap_or_default()),
        Cell::buttons([Some(quiet), is_posse.then_some(reload)].into_iter().flatten().filter(|_| !process.quiet)),
    ]
}

pub(super) fn running(title: &'static str, report: &Report, most: usize) -> Table {
    let row = |job: &Running| {
        let (target, subject) = ([("jid", job.jid.as_str())], format!("{:.100} {:.50}", job.class, job.jid));
        let is_ours = report.processes.iter().any(|process| process.identity == job.process && process.kind == "posse");
        let cancel = Form::new("Cancel", "jobs/cancel", &subject, &target).asking("It is stopped, and is not retried.");
        vec![
            Cell::text(&job.class).link("job", &target).note(&job.jid),
            Cell::text(&job.queue).link("queue", &[("name", &job.queue)]),
            Cell::text(posse_admin::brief(job.age_s.floor())),
            Cell::text(&job.process).tone("code"),
            Cell::buttons(is_ours.then_some(cancel)),
        ]
    };
    Table::new(
        title,
        &["Job", "Queue", ">Running for", "Process", ""],
        "No job is running.",
        report.running.iter().take(most).map(row),
    )
}
