//! Classes, with their runs, routes and limits.

use posse_admin::Class;

use super::queues::ROWS;
use super::{search, trouble};
use crate::page::{Cell, Field, Form, Page, Table, rate};
use crate::visit::{Fault, Visit};

pub(super) async fn page(visit: &mut Visit) -> Result<Page, Fault> {
    const COLUMNS: &[&str] = &["Class", ">Runs", ">Failed", ">Median", ">p95", ">p99", "Route", "Limits", ""];
    let wanted = visit.params.get("search").to_owned();
    let found = match visit.admin().classes(&wanted).await {
        Ok(all) => Table::new(
            "The last hour",
            COLUMNS,
            "No class matches, or none has run.",
            all.iter().take(ROWS).map(class_row),
        )
        .of(all.len())
        .block(),
        Err(posse_admin::Error::Invalid(text)) => trouble(text),
        Err(error) => return Err(error.into()),
    };
    let field = Field::new("search", "Name, or worker query", "urgency=high&feature_category=importers");
    Ok(Page::new("classes", "Classes", [search(&visit.params, [field]), found]))
}

fn class_row(class: &Class) -> Vec<Cell> {
    let target = [("class", class.name.as_str())];
    let limits = Cell::text(if class.paused { "paused".into() } else { class.limits.to_string() });
    let share = (class.failed > 0).then(|| format!("{:.1}%", class.failed as f64 * 100.0 / class.runs as f64));
    vec![
        Cell::text(&class.name).link("jobs", &target).note(class.attributes.join(" ")),
        Cell::count(class.runs).note(if class.runs > 0 { rate(class.rate) } else { String::new() }),
        Cell::count(class.failed).note(share.unwrap_or_default()).tone_if(class.failed > 0, "bad"),
        Cell::seconds(class.p50_s),
        Cell::seconds(class.p95_s),
        Cell::seconds(class.p99_s),
        class.queue.as_ref().map_or_else(
            || Cell::text("the app's").tone("muted"),
            |name| Cell::text(name).link("queue", &[("name", name)]),
        ),
        limits.tone_if(class.limits.is_none(), "muted").tone_if(class.paused, "warn"),
        Cell::buttons([Form::pause(class.paused, &class.name, &target), Form::limit(&class.name, &target)]),
    ]
}
