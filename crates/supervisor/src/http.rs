//! `/metrics`, `/demand`, `/liveness` and `/readiness`. The supervisor's loop gives every verdict, so a stuck loop gives none.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use percent_encoding::percent_decode_str;
use posse_config::{Endpoint, Settings};
use posse_web::listen::{acceptor, listen};
use prometheus_client::encoding::prometheus_text;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::error::Error;
use crate::event::{Event, Events};
use crate::metrics::app::{self, AppMetrics};
use crate::monitor::Monitor;

const JSON: &str = "application/json; charset=utf-8";
const PATIENCE: Duration = Duration::from_secs(5);

/// Opens the ports that the settings ask for. Metrics and health may share one.
pub(crate) async fn serve(settings: &Settings, monitor: &Monitor, events: &Events) -> Result<(), Error> {
    let (metrics, health) =
        (Router::new().route("/metrics", get(metrics)).route("/demand", get(demand)), Router::new());
    let health = health.route("/liveness", get(liveness)).route("/readiness", get(readiness));
    let servers = match (&settings.metrics, &settings.health) {
        (Some(one), Some(other)) if one.address == other.address && !one.address.ends_with(":0") => {
            vec![("metrics and health", one, metrics.merge(health))]
        }
        (one, other) => {
            let one = one.as_ref().map(|endpoint| ("metrics", endpoint, metrics));
            one.into_iter().chain(other.as_ref().map(|endpoint| ("health", endpoint, health))).collect()
        }
    };
    monitor.follow(settings);
    if let Some(address) = &settings.web.address {
        let (monitor, fault) =
            (monitor.clone(), |cause| Error::Serve { what: "the dashboard", address: address.clone(), cause });
        posse_web::serve(settings.web.clone(), move || monitor.settings()).map_err(|error| fault(error.to_string()))?;
    }
    let app_metrics = app::directory(settings).filter(|_| settings.metrics.is_some());
    app_metrics.iter().for_each(|directory| app::clear(directory));
    for (what, Endpoint { address, tls, is_assumed }, routes) in servers {
        let fault = |cause: String| Error::Serve { what, address: address.clone(), cause };
        let listener = match TcpListener::bind(address).await.map_err(|error| fault(error.to_string())) {
            Err(error) if *is_assumed => {
                tracing::warn!("{error}; that is Omnibus's usual address, so choose another or turn it off");
                continue;
            }
            listener => listener?,
        };
        tracing::info!("serving {what} on {}", listener.local_addr()?);
        let routes = routes.with_state(Sources {
            monitor: monitor.clone(),
            events: events.clone(),
            app_metrics: app_metrics.clone(),
        });
        tls.as_ref().map(acceptor).transpose().map_err(fault)?;
        tokio::spawn(listen(listener, tls.clone(), routes));
    }
    Ok(())
}

#[derive(Clone)]
struct Sources {
    monitor: Monitor,
    events: Events,
    app_metrics: Option<PathBuf>,
}

impl Sources {
    async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Event) -> Result<T, Response> {
        let (reply, answer) = oneshot::channel();
        _ = self.events.send(question(reply));
        let answer = timeout(PATIENCE, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| verdict(Some("the supervisor does not answer".into())))
    }
}

async fn metrics(State(sources): State<Sources>) -> Result<impl IntoResponse, Response> {
    let overview = sources.monitor.demand().await.map(Box::new);
    let ours = sources.ask(|reply| Event::Scrape(overview, reply)).await?;
    let add_apps = move || sources.app_metrics.as_deref().map(AppMetrics::read).unwrap_or_default().added_to(&ours);
    let page = tokio::task::spawn_blocking(add_apps).await.map_err(|error| verdict(Some(error.to_string())))?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], page))
}

async fn demand(State(sources): State<Sources>, uri: Uri) -> Response {
    let Some((_, mut demands)) = sources.monitor.demand().await else {
        return verdict(Some("Redis does not answer".into()));
    };
    let mut named = Vec::new();
    for (name, value) in uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('=')) {
        if name != "queue" {
            return (StatusCode::BAD_REQUEST, "the only parameter is queue, which may be repeated\n").into_response();
        }
        named.push(percent_decode_str(value).decode_utf8_lossy());
    }
    demands.retain(|queue, _| named.is_empty() || named.iter().any(|name| **name == **queue));
    let runnable: usize = demands.values().map(|demand| demand.runnable).sum();
    let running: usize = demands.values().map(|demand| demand.running).sum();
    let queues = BTreeMap::from_iter(demands.iter().map(|(queue, demand)| (queue, demand.runnable)));
    let body = json!({ "runnable": runnable, "running": running, "total": runnable + running, "queues": queues });
    ([(CONTENT_TYPE, JSON)], body.to_string()).into_response()
}

async fn liveness(State(sources): State<Sources>) -> Result<Response, Response> {
    sources.ask(Event::Probe).await.map(|_| verdict(None))
}

async fn readiness(State(sources): State<Sources>) -> Result<Response, Response> {
    sources.ask(Event::Probe).await.map(verdict)
}

fn verdict(trouble: Option<String>) -> Response {
    let (status, body) = match trouble {
        None => (StatusCode::OK, json!({ "status": "ok" })),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, json!({ "status": "failed", "reason": reason })),
    };
    (status, [(CONTENT_TYPE, JSON)], body.to_string()).into_response()
}
