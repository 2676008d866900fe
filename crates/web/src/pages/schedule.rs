//! Recurring jobs.

use posse_admin::Recurrence;

use crate::page::{Cell, Form, Page, Table};
use crate::visit::{Fault, Visit};

pub(super) async fn page(visit: &mut Visit) -> Result<Page, Fault> {
    let row = |job: Recurrence| {
        let run = Form::new("Run now", "schedule/run", &job.name, &[("name", &job.name)])
            .asking("Its next run stays as it is.");
        let class = Cell::text(&job.class).link("classes", &[("search", &job.class)]);
        vec![
            Cell::text(&job.name),
            class,
            Cell::text(&job.cron).tone("code"),
            Cell::time(job.last_at),
            Cell::time(job.next_at),
            Cell::buttons([run]),
        ]
    };
    let (rows, empty) =
        (visit.admin().schedule().await?.into_iter().map(row), "These settings have no posse['schedule'].");
    let table = Table::new("Recurring jobs", &["Name", "Class", "Cron", ">Last run", ">Next run", ""], empty, rows);
    Ok(Page::new("schedule", "Schedule", [table.block()]))
}
