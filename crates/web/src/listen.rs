//! Accepting HTTP connections, in a way that no client can use up the supervisor's descriptors.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

/// One more pushes the oldest out, so a probe gets its answer however many clients sit idle.
const MAX_CONNECTIONS: usize = 64;
/// Each connection carries one request, and has this long.
const LIFETIME: Duration = Duration::from_secs(30);

/// `tls` is the paths of a certificate and its key.
pub async fn listen(listener: TcpListener, tls: Option<(PathBuf, PathBuf)>, routes: Router) {
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            _ = oldest.await;
        }
        open.push_back(tokio::spawn(timeout(
            LIFETIME,
            connect(stream, tls.clone(), routes.clone().layer(axum::Extension(peer))),
        )));
    }
}

/// The certificate is read for each connection, so a renewal needs no restart.
async fn connect(stream: TcpStream, tls: Option<(PathBuf, PathBuf)>, routes: Router) {
    match tls.as_ref().map(acceptor) {
        None => answer(stream, routes).await,
        Some(Ok(acceptor)) => {
            if let Ok(secured) = acceptor.accept(stream).await {
                answer(secured, routes).await;
            }
        }
        Some(Err(cause)) => tracing::error!("cannot serve metrics: {cause}"),
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let (stream, routes) = (TokioIo::new(stream), TowerToHyperService::new(routes));
    _ = http1::Builder::new().keep_alive(false).serve_connection(stream, routes).await;
}

pub fn acceptor((certificate, key): &(PathBuf, PathBuf)) -> Result<TlsAcceptor, String> {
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
