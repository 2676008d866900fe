//! `POST /api/…`

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Bytes;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use posse_admin::{Action, Cancelled, Filter, Signal, counted};
use serde_json::{Value, json};

use crate::guard::User;
use crate::visit::{Fault, PATIENCE, Params, Site, Visit, json_response};

/// How long a cancellation waits for running jobs, which stay cancelled after that.
const CANCELLING: Duration = Duration::from_secs(10);
/// The fields of forms that say how much, and not which jobs.
const MAY_BE_EMPTY: [&str; 4] = ["for", "concurrency", "rate", "weight"];

/// A change goes on, and is logged, even if its caller stops waiting.
pub(crate) async fn answer(
    State(site): State<Arc<Site>>,
    Extension(user): Extension<User>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Result<Response, Fault> {
    if body.starts_with(b"{") {
        return Err(Fault::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send the parameters as a form, not as JSON"));
    }
    // A filter or a target that lost one of its parts would reach more jobs than were meant.
    let is_unclear = |(name, value): (Cow<'_, str>, Cow<'_, str>)| match &*value {
        "" => !MAY_BE_EMPTY.contains(&&*name),
        value => name == "place" && value == "running",
    };
    let mut given =
        form_urlencoded::parse(&body).chain(form_urlencoded::parse(query.as_deref().unwrap_or_default().as_bytes()));
    if given.any(is_unclear) {
        return Err(Fault::new(
            StatusCode::BAD_REQUEST,
            "no part of a filter or a target may be empty, and `running` is only for listing",
        ));
    }
    let params = Params([Params::read(query.unwrap_or_default().as_bytes()).0, Params::read(&body).0].concat());
    let mut visit = Visit::begin(site, params, false)?;
    let change = tokio::spawn(async move {
        let outcome = act(&mut visit, &name).await;
        log(&user, &name, &visit.params, &outcome);
        let mut answer = outcome?;
        answer["warnings"] = visit.progress.warnings().into();
        visit.end();
        Ok(json_response(&answer))
    });
    match tokio::time::timeout(PATIENCE, change).await {
        Ok(ended) => ended.unwrap_or_else(|_| Err(Fault::unavailable("the change was interrupted"))),
        Err(_) => {
            let answer = json!({ "message": "It is still being done. The log will say how it ends.", "warnings": [] });
            Ok((StatusCode::ACCEPTED, json_response(&answer)).into_response())
        }
    }
}

async fn act(visit: &mut Visit, name: &str) -> Result<Value, Fault> {
    // A listing's `limit` is refused here, since a change reaches every match.
    let (params, filter) = (visit.params.clone(), visit.params.parse::<Filter>());
    let (mut admin, bid) = (visit.admin(), params.get("bid"));
    let changed = |done: &str, jobs| json!({ "message": format!("{done} {}.", counted(jobs, "job")), "changed": jobs });
    let message = match name {
        "pause" => admin.pause(params.parse()?).await?.join(" "),
        "resume" => admin.resume(params.parse()?).await?.join(" "),
        "limit" => admin.limit(params.parse()?).await?,
        "jobs/retry" => return Ok(changed("Retried", admin.change(Action::Retry, &filter?, 0).await?)),
        "jobs/delete" => return Ok(changed("Deleted", admin.change(Action::Delete, &filter?, 0).await?)),
        "jobs/cancel" => return Ok(cancelled(&admin.cancel(&filter?, CANCELLING).await?)),
        "batches/retry" => {
            admin.batch(bid).await?;
            return Ok(changed("Retried", admin.change(Action::Retry, &Filter::failures_of_batch(bid), 0).await?));
        }
        "batches/cancel" => return Ok(cancelled(&admin.cancel_batch(bid, CANCELLING).await?)),
        "processes/quiet" => admin.signal(params.get("identity"), Signal::Quiet).await?,
        "processes/reload" => admin.signal(params.get("identity"), Signal::Reload).await?,
        "processes/backtraces" => admin.signal(params.get("identity"), Signal::Backtraces).await?,
        "schedule/run" => admin.run_now(params.get("name")).await?,
        _ => return Err(Fault::missing("there is no such action")),
    };
    Ok(json!({ "message": message }))
}

fn cancelled(outcome: &Cancelled) -> Value {
    let late = (!outcome.stopping.is_empty())
        .then(|| format!(" {} will stop soon.", counted(outcome.stopping.len(), "more job")));
    let mut answer = json!(outcome);
    answer["message"] = format!("{outcome}{}", late.unwrap_or_default()).into();
    answer
}

/// A key may be as secret as an argument. The outcome names it if it may be shown.
fn log(user: &User, action: &str, params: &Params, outcome: &Result<Value, Fault>) {
    let shown = params
        .pairs()
        .into_iter()
        .map(|(name, value)| format!("{name:.50}={:.200}", if name == "key" { "[FILTERED]" } else { value }));
    let (parameters, action) = (Vec::from_iter(shown.take(20)).join(" "), format!("{action:.50}"));
    let (user, address) = (format!("{:.200}", user.name), user.address.map(|address| address.to_string()));
    match outcome {
        Ok(answer) => {
            let message = answer["message"].as_str().unwrap_or_default();
            tracing::info!(user, address, action, parameters, "{user} used the dashboard: {message:.1000}");
        }
        Err(Fault { status, .. }) => {
            tracing::warn!(user, address, action, parameters, "{user} used the dashboard, and got {status}")
        }
    }
}
