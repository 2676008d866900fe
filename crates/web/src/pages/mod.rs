//! The pages.

mod batches;
mod classes;
mod jobs;
mod overview;
mod processes;
mod queues;
mod schedule;

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use posse_admin::grouped;

use crate::page::{Block, Cell, Field, Page};
use crate::visit::{Fault, Params, Site, Visit, in_time};

pub(crate) async fn show(
    State(site): State<Arc<Site>>,
    name: Option<Path<String>>,
    RawQuery(query): RawQuery,
) -> Response {
    let (is_read_only, params) = (site.web().is_read_only, Params::read(query.unwrap_or_default().as_bytes()));
    let built = async {
        let mut visit = Visit::begin(site, params.clone(), true)?;
        let page = build(&mut visit, name.as_ref().map_or("", |name| name.as_str())).await?;
        visit.end();
        Ok(page)
    };
    let (status, page) = match in_time(built).await {
        Ok(page) => (StatusCode::OK, page),
        Err(Fault { status, text }) => {
            (status, Page::new("", status.canonical_reason().unwrap_or_default(), [trouble(text)]))
        }
    };
    let page = Page { is_read_only, is_live: params.get("thorough").is_empty(), ..page };
    (status, Html(page.render().unwrap_or_default())).into_response()
}

async fn build(visit: &mut Visit, name: &str) -> Result<Page, Fault> {
    match name {
        "" => overview::page(visit).await,
        "queues" => queues::list(visit).await,
        "queue" => queues::one(visit).await,
        "classes" => classes::page(visit).await,
        "jobs" => jobs::list(visit).await,
        "job" => jobs::one(visit).await,
        "failures" => jobs::failures(visit).await,
        "processes" => processes::page(visit).await,
        "batches" => batches::list(visit).await,
        "batch" => batches::one(visit).await,
        "schedule" => schedule::page(visit).await,
        _ => Err(Fault::missing("there is no such page")),
    }
}

fn trouble(text: String) -> Block {
    Block::Notices(vec![Cell::whole(sentence(&text)).tone("bad")])
}

fn sentence(text: &str) -> String {
    let mut letters = text.trim_end_matches('.').chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

/// The warnings of a search, and a link to go on with one that ran out of time.
fn caveats(visit: &Visit, page: &str) -> Block {
    let params = visit.params.without(&["thorough"]);
    let further = [params.pairs().as_slice(), &[("thorough", "1")]].concat();
    let shortfall = visit.progress.shortfall().map(|(read, stored)| {
        let (read, stored) = (grouped(read as u64), grouped(stored as u64));
        Cell::whole(format!("This is from the first {read} of {stored} jobs. Read further.")).link(page, &further)
    });
    let warnings = visit.progress.warnings().into_iter().map(|text| Cell::whole(sentence(&text)));
    Block::Notices(warnings.chain(shortfall).map(|cell| cell.tone("warn")).collect())
}

/// A parameter that is given several times gets a field for each value, so that a search drops no part of the filter.
fn search(params: &Params, fields: impl IntoIterator<Item = Field>) -> Block {
    let mut filled = Vec::new();
    for field in fields {
        let given = params.pairs().into_iter().filter(|(name, _)| *name == field.name);
        let mut values = given.map(|(_, value)| value.to_owned());
        let (name, label, hint) = (field.name, field.label, field.hint);
        filled.push(Field { value: values.next().unwrap_or_default(), ..field });
        filled.extend(values.map(|value| Field { value, ..Field::new(name, label, hint) }));
    }
    Block::Search(filled)
}
