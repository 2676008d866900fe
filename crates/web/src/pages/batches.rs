//! Batches.

use posse_admin::grouped;
use posse_store::BatchStatus;

use crate::page::{Block, Cell, Form, Page, Table};
use crate::visit::{Fault, Visit};

pub(super) async fn list(visit: &mut Visit) -> Result<Page, Fault> {
    const COLUMNS: &[&str] = &["Batch", "State", "Progress", ">Failures", ">Made", ""];
    let limit = visit.limit();
    let (batches, count) = visit.store.batches(limit).await?;
    let row = |batch: &BatchStatus| {
        let name = Cell::text(name(batch)).link("batch", &[("bid", &batch.bid)]);
        let name = name.note(if batch.description.is_empty() { "" } else { &batch.bid });
        let failures = Cell::count(batch.failures).tone_if(batch.failures > 0, "bad");
        vec![name, state(batch), progress(batch), failures, Cell::time(batch.created_at), Cell::buttons(buttons(batch))]
    };
    let table =
        Table::new("Those that have not succeeded first", COLUMNS, "There are no batches.", batches.iter().map(row));
    Ok(Page::new("batches", "Batches", [table.of(count).block()]))
}

pub(super) async fn one(visit: &mut Visit) -> Result<Page, Fault> {
    let bid = visit.params.get("bid").to_owned();
    let batch = visit.admin().batch(&bid).await?;
    let figures = vec![
        Cell::count(batch.total).note("Jobs"),
        Cell::count(batch.succeeded).note("Succeeded"),
        Cell::count(batch.pending).note("Pending").link("jobs", &[("batch", &bid)]),
        Cell::count(batch.dead)
            .note("Of those, dead")
            .link("jobs", &[("place", "dead"), ("batch", &bid)])
            .tone_if(batch.dead > 0, "bad"),
        Cell::count(batch.cancelled).note("Cancelled"),
        Cell::count(batch.expired).note("Expired"),
    ];
    let time = |at: Option<f64>| at.map(|at| Cell::time(Some(at)));
    let facts = [
        ("Bid", Some(Cell::text(&bid).tone("code"))),
        ("State", Some(state(&batch))),
        ("Progress", Some(progress(&batch))),
        ("Parent", batch.parent_bid.as_ref().map(|bid| Cell::text(bid).tone("code").link("batch", &[("bid", bid)]))),
        ("Children", (batch.child_count > 0).then(|| Cell::count(batch.child_count))),
        ("Made", time(batch.created_at)),
        ("Complete", time(batch.complete_at)),
        ("First death", time(batch.death_at)),
        ("Succeeded", time(batch.success_at)),
        ("Finished", time(batch.finish_at)),
        ("Invalidated", time(batch.invalidated_at)),
    ];
    let facts = Block::Facts(
        "Where it stands",
        facts.into_iter().filter_map(|(name, cell)| Some((name.into(), cell?))).collect(),
    );
    Ok(Page::new(
        "batches",
        format!("{:.200}", name(&batch)),
        [Block::Buttons(buttons(&batch)), Block::Figures(figures), facts],
    ))
}

fn name(batch: &BatchStatus) -> &str {
    if batch.description.is_empty() { &batch.bid } else { &batch.description }
}

fn state(batch: &BatchStatus) -> Cell {
    let tones = [("succeeded", "good"), ("failed", "bad"), ("retrying", "warn"), ("cancelled", "muted")];
    tones.into_iter().fold(Cell::text(batch.state), |cell, (state, tone)| cell.tone_if(state == batch.state, tone))
}

fn progress(batch: &BatchStatus) -> Cell {
    let share = if batch.total == 0 { 1.0 } else { batch.ended() as f64 / batch.total as f64 };
    Cell { progress: Some(share), ..Cell::text(format_args!("{} of {}", grouped(batch.ended()), grouped(batch.total))) }
}

fn buttons(batch: &BatchStatus) -> Vec<Form> {
    let form = |label, action, question| Form::new(label, action, name(batch), &[("bid", &batch.bid)]).asking(question);
    let retry = (batch.failures > 0 || batch.state == "failed")
        .then(|| form("Retry", "batches/retry", "Its failed jobs, and its children's, run now."));
    let cancel = ["running", "retrying"]
        .contains(&batch.state)
        .then(|| form("Cancel", "batches/cancel", "All that is left of it, and of its children, is cancelled."));
    retry.into_iter().chain(cancel).collect()
}
