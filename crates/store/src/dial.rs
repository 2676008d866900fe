//! Opening a connection to a Redis or a Sentinel.

use std::time::Duration;

use fred::prelude::{Client, ClientLike, Config, ConnectionConfig, PerformanceConfig, ServerConfig, TcpConfig};
use fred::types::{ConnectHandle, RespVersion, config::TlsConnector};
use posse_config::{Redis, Secret};

use crate::{Error, error, tls};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Login {
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub database: u8,
}

/// Dropping it closes the connection.
pub(crate) struct Dialled {
    pub client: Client,
    task: ConnectHandle,
}

impl Dialled {
    pub fn is_open(&self) -> bool {
        !self.task.is_finished()
    }

    /// Waits until the server or the network closes it.
    pub async fn closed(&mut self) {
        if self.is_open() {
            _ = (&mut self.task).await;
        }
    }
}

impl Drop for Dialled {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(crate) fn timeout_of(redis: &Redis) -> Duration {
    let chosen = redis.timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    chosen.unwrap_or_default().clamp(DEFAULT_TIMEOUT, Duration::from_secs(3600))
}

/// `redis` gives the TLS settings and the timeout, of which there is one for each of `attempts`.
pub(crate) async fn dial(redis: &Redis, server: ServerConfig, login: Login, attempts: u32) -> Result<Dialled, Error> {
    let tls = redis.tls.as_ref().map(tls::client_config).transpose().map_err(Error::Refused)?;
    let config = Config {
        server,
        username: login.username,
        password: login.password.map(|secret| secret.expose().to_owned()),
        database: Some(login.database).filter(|database| *database != 0),
        tls: tls.map(|tls| TlsConnector::from(tls).into()),
        version: RespVersion::RESP3,
        ..Config::default()
    };
    let connection = ConnectionConfig {
        connection_timeout: timeout_of(redis),
        internal_command_timeout: timeout_of(redis),
        max_command_attempts: 1,
        reconnect_on_auth_error: false,
        reconnect_errors: Vec::new(),
        tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
        ..ConnectionConfig::default()
    };
    let performance = PerformanceConfig { broadcast_channel_capacity: 256, ..PerformanceConfig::default() };
    let client = Client::new(config, Some(performance), Some(connection), None);
    let dialled = Dialled { task: client.connect(), client };
    let limit = timeout_of(redis) * attempts;
    match tokio::time::timeout(limit, dialled.client.wait_for_connect()).await {
        Ok(connected) => connected.map(|()| dialled).map_err(error::from_client),
        Err(_) => Err(Error::Unavailable(format!("no connection within {limit:?}"))),
    }
}
