//! `GET /api/…`, and the lookups that pages share with it.

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;
use posse_admin::Filter;
use posse_admin::status::Report;
use posse_job::Job;
use posse_store::{Point, SPANS};
use serde_json::json;
use serde_json::value::RawValue;

use crate::visit::{Fault, Params, Site, Visit, in_time, json_response};

const USUAL_LIMIT: usize = 50;
const MAX_LIMIT: usize = 1000;
/// A list is cut short once its jobs are this large together.
const MAX_BYTES: usize = 8 << 20;

pub(crate) async fn answer(
    State(site): State<Arc<Site>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<Response, Fault> {
    let mut visit = Visit::begin(site, Params::read(query.unwrap_or_default().as_bytes()), true)?;
    in_time(view(&mut visit, &name)).await.inspect(|_| visit.end())
}

async fn view(visit: &mut Visit, name: &str) -> Result<Response, Fault> {
    let params = visit.params.clone();
    Ok(match name {
        "status" => {
            let unregistered = visit.store.full_queues().await?;
            json_response(&Report::gather(&mut visit.store, &visit.settings, unregistered, usize::MAX).await?)
        }
        "concerns" => json_response(&visit.report(10).await?.concerns()),
        "history" => json_response(&visit.history().await?.1),
        "classes" => json_response(&visit.admin().classes(params.get("search")).await?),
        "jobs" => {
            #[derive(serde::Serialize)]
            struct Found {
                jobs: Vec<Box<RawValue>>,
                is_complete: bool,
                warnings: Vec<String>,
            }
            let (jobs, has_more) = visit.jobs(&visit.filter()?).await?;
            let jobs = jobs.iter().filter_map(|job| RawValue::from_string(job.as_str().into()).ok()).collect();
            json_response(&Found {
                jobs,
                warnings: visit.progress.warnings(),
                is_complete: !has_more && visit.progress.shortfall().is_none(),
            })
        }
        "backtrace" => {
            let (at, frames) = visit
                .store
                .backtrace(params.get("jid"))
                .await?
                .ok_or_else(|| Fault::missing("there is no such backtrace"))?;
            json_response(&json!({ "at": at, "frames": frames }))
        }
        "failures" => {
            let filter = visit.filter()?;
            let groups = visit.admin().failures(&filter).await?;
            json_response(&json!({ "groups": groups, "is_complete": visit.progress.shortfall().is_none() }))
        }
        "batches" => {
            let limit = visit.limit();
            json_response(&visit.store.batches(limit).await?.0)
        }
        "batch" => json_response(&visit.admin().batch(params.get("bid")).await?),
        "schedule" => json_response(&visit.admin().schedule().await?),
        _ => return Err(Fault::missing("there is no such view; a change needs a POST")),
    })
}

impl Visit {
    pub fn limit(&self) -> usize {
        self.params.get("limit").parse().unwrap_or(USUAL_LIMIT).clamp(1, MAX_LIMIT)
    }

    /// Classes are found for only the `sampled` worst queues.
    pub async fn report(&mut self, sampled: usize) -> Result<Report, Fault> {
        Ok(Report::gather(&mut self.store, &self.settings, Default::default(), sampled).await?)
    }

    /// The span's name and step, and its points.
    pub async fn history(&mut self) -> Result<((&'static str, u64), Vec<Point>), Fault> {
        let wanted = self.params.get("span");
        let span = SPANS.into_iter().find(|(name, ..)| wanted.is_empty() || *name == wanted);
        let (name, step, steps) =
            span.ok_or_else(|| Fault::new(StatusCode::BAD_REQUEST, "the span is 15m, 1h, 1d or 1w"))?;
        Ok(((name, step), self.store.history(step, steps).await?))
    }

    /// The first that match, running ones before the others, and whether there are more.
    pub async fn jobs(&mut self, filter: &Filter) -> Result<(Vec<Job>, bool), Fault> {
        let (is_unfiltered, limit) = (self.settings.web.shows_arguments, self.limit());
        let wants_running = filter.places == ["running"];
        // A queue's running jobs are listed with it, since cancelling in that queue would stop them.
        let places = if wants_running { Vec::new() } else { filter.places.clone() };
        let mut jobs = self.admin().running_jobs(&Filter { places, ..filter.clone() }, is_unfiltered).await?;
        let (mut bytes, mut has_more) = (0, false);
        let has_all =
            !filter.jid.is_empty() && jobs.iter().filter(|job| job.is_truthy("process")).count() >= filter.jid.len();
        if !wants_running && !has_all {
            let visit = |job: Job| {
                jobs.retain(|other| job.raw("reason").is_none() || other.jid() != job.jid());
                has_more = jobs.len() >= limit || bytes > MAX_BYTES;
                bytes += job.as_str().len();
                jobs.extend((!has_more).then_some(job));
                let is_enough = has_more || (!filter.jid.is_empty() && jobs.len() >= filter.jid.len());
                if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            self.admin().jobs(filter, is_unfiltered, visit).await?;
        }
        has_more |= jobs.len() > limit;
        jobs.truncate(limit);
        Ok((jobs, has_more))
    }
}
