//! What is wrong, who is causing it, and the button that stops it.

use posse_admin::grouped;
use posse_admin::status::BEHIND;
use posse_admin::status::Concern;
use posse_store::{Point, SPANS};

use super::{processes, queues, sentence};
use crate::chart::Chart;
use crate::page::{Block, Cell, Page, duration, rate};
use crate::visit::{Fault, Visit};

const ROWS: usize = 5;

pub(super) async fn page(visit: &mut Visit) -> Result<Page, Fault> {
    let (report, ((span, step), mut points)) = (visit.report(ROWS).await?, visit.history().await?);
    let mut notices = Vec::from_iter(report.concerns().into_iter().map(notice));
    notices.extend(notices.is_empty().then(|| Cell::text("Nothing needs attention.").tone("good")));

    let waiting: usize = report.queues.iter().map(|queue| queue.total()).sum();
    let latency =
        report.queues.iter().filter(|queue| !queue.paused).fold(0.0, |most: f64, queue| most.max(queue.latency_s));
    let (busy, threads) =
        report.processes.iter().fold((0, 0), |(busy, all), one| (busy + one.busy, all + one.concurrency));
    let figures = vec![
        Cell::count(waiting).note("Waiting").link("queues", &[]),
        Cell::seconds(Some(latency)).note("Latency").link("queues", &[]).tone_if(latency >= BEHIND, "bad"),
        Cell::text(format_args!("{busy} of {threads}")).note("Threads busy").link("processes", &[]),
        Cell::count(report.scheduled).note("Scheduled").link("jobs", &[("place", "schedule")]),
        Cell::count(report.retry).note("To retry").link("failures", &[]).tone_if(report.retry > 0, "warn"),
        Cell::count(report.dead).note("Dead").link("failures", &[]).tone_if(report.dead > 0, "bad"),
    ];

    let spans = SPANS.map(|(name, ..)| Cell::text(name).link("./", &[("span", name)]).tone_if(name == span, "current"));
    // A step's runs are written as it ends, or every 15 seconds while it lasts.
    let now = posse_job::Timestamp::now().as_secs_f64() as u64;
    let covered = |point: &Point| (now - now % 15).saturating_sub(point.at).min(step);
    points.pop_if(|point| covered(point) == 0 && step == 15);
    let per_second = |runs: u64, point: &Point| {
        point.backlog.filter(|_| covered(point) > 0).map(|_| runs as f64 / covered(point) as f64)
    };
    let history = (&points[..], span);
    let charts = vec![
        Chart::new(("Throughput", "good"), history, |point| per_second(point.done + point.failed, point), rate),
        Chart::new(("Failures", "bad"), history, |point| per_second(point.failed, point), rate),
        Chart::new(
            ("Backlog", ""),
            history,
            |point| point.backlog.map(|jobs| jobs as f64),
            |jobs| grouped(jobs as u64),
        ),
        Chart::new(("Latency", "warn"), history, |point| point.latency_s, duration),
    ];

    let full = report.worst_queues().into_iter().filter(|queue| queue.total() > 0);
    let blocks = [
        Some(Block::Notices(notices)),
        Some(Block::Figures(figures)),
        Some(Block::Charts(spans.into(), charts)),
        queues::keys(report.keys.iter().take(ROWS)).if_any(),
        queues::table("The queues that are furthest behind", full.take(ROWS)).if_any(),
        processes::running("The jobs that have run longest", &report, ROWS).if_any(),
    ];
    Ok(Page::new("./", "Overview", blocks.into_iter().flatten()))
}

fn notice(Concern { is_urgent, text, page, queue }: Concern) -> Cell {
    let params = Vec::from_iter(queue.as_deref().map(|name| ("name", name)));
    Cell::whole(sentence(&text)).link(page, &params).tone(if is_urgent { "bad" } else { "warn" })
}
