//! `/metrics`, `/liveness` and `/readiness`. The supervisor's loop gives every answer, so a stuck loop gives none.

use std::path::PathBuf;
use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Router, extract::State, routing::get, serve::Listener};
use posse_config::{Endpoint, Settings};
use prometheus_client::encoding::prometheus_text;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::{task::JoinSet, time::timeout};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::event::{Event, Events};
use crate::metrics::app::{self, AppMetrics};
use crate::{Error, monitor::Monitor};

const PATIENCE: Duration = Duration::from_secs(5);

/// Opens the ports that the settings ask for. Metrics and health may share one.
pub(crate) async fn serve(settings: &Settings, monitor: &Monitor, events: &Events) -> Result<(), Error> {
    let (metrics, health) = (Router::new().route("/metrics", get(metrics)), Router::new());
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
        let routes = routes.with_state(Desk {
            monitor: monitor.clone(),
            events: events.clone(),
            app_metrics: app_metrics.clone(),
        });
        match tls.clone() {
            None => tokio::spawn(axum::serve(listener, routes).into_future()),
            Some(files) => {
                acceptor(&files).map_err(fault)?;
                tokio::spawn(axum::serve(Secured { listener, files, handshakes: JoinSet::new() }, routes).into_future())
            }
        };
    }
    Ok(())
}

#[derive(Clone)]
struct Desk {
    monitor: Monitor,
    events: Events,
    app_metrics: Option<PathBuf>,
}

impl Desk {
    async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Event) -> Result<T, Response> {
        let (reply, answer) = oneshot::channel();
        _ = self.events.send(question(reply));
        let answer = timeout(PATIENCE, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| verdict(Some("the supervisor does not answer".into())))
    }
}

async fn metrics(State(desk): State<Desk>) -> Result<impl IntoResponse, Response> {
    let overview = desk.monitor.overview().await.map(Box::new);
    let ours = desk.ask(|reply| Event::Scrape(overview, reply)).await?;
    let add_apps = move || desk.app_metrics.as_deref().map(AppMetrics::read).unwrap_or_default().added_to(&ours);
    let page = tokio::task::spawn_blocking(add_apps).await.map_err(|error| verdict(Some(error.to_string())))?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], page))
}

async fn liveness(State(desk): State<Desk>) -> Result<Response, Response> {
    desk.ask(Event::Probe).await.map(|_| verdict(None))
}

async fn readiness(State(desk): State<Desk>) -> Result<Response, Response> {
    desk.ask(Event::Probe).await.map(verdict)
}

fn verdict(trouble: Option<String>) -> Response {
    let (status, body) = match trouble {
        None => (StatusCode::OK, json!({ "status": "ok" })),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, json!({ "status": "failed", "reason": reason })),
    };
    (status, [(CONTENT_TYPE, "application/json; charset=utf-8")], body.to_string()).into_response()
}

/// A TLS listener. It reads its certificate for each connection, so a renewal needs no restart.
struct Secured {
    listener: TcpListener,
    files: (PathBuf, PathBuf),
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener for Secured {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                Some(shaken) = self.handshakes.join_next() => if let Ok(Some(connection)) = shaken {
                    return connection;
                },
                (stream, peer) = Listener::accept(&mut self.listener) => match acceptor(&self.files) {
                    Ok(acceptor) => {
                        let handshake = timeout(PATIENCE, acceptor.accept(stream));
                        self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                    }
                    Err(cause) => tracing::error!("cannot serve metrics: {cause}"),
                },
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

pub(crate) fn acceptor((certificate, key): &(PathBuf, PathBuf)) -> Result<TlsAcceptor, String> {
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain.map_err(|error| format!("{}: {error}", certificate.display()))?;
    // The parser's own message could quote a line of the key.
    let key = PrivateKeyDer::from_pem_file(key)
        .map_err(|_| format!("{} is not a readable, unencrypted PEM key", key.display()))?;
    let config = rustls::ServerConfig::builder_with_provider(posse_store::tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|error| format!("{}: {error}", certificate.display()))?).into())
}
