//! Opening a connection to one server.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use fred::interfaces::AuthInterface;
use fred::prelude::{Client, ClientLike, Config, ConnectionConfig, PerformanceConfig, ServerConfig, TcpConfig};
use fred::types::config::{Server, TlsConnector};
use fred::types::{ClusterHash, ConnectHandle, CustomCommand, Resp3Frame as Frame, RespVersion, Value};
use posse_config::{Address, Host, Redis, Secret};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::certificate::Objection;
use super::race::race;
use super::{scheme, tls};
use crate::reply::Reply;
use crate::{Error, error};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// Each of a host's addresses has this long before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(250);
/// A call gets a further second for each time this many bytes.
const SLOWEST_BYTES_PER_SECOND: usize = 8 << 20;

/// Dropping it closes the connection.
pub(crate) struct Dialled {
    pub client: Client,
    /// The one that was accepted.
    pub password: Option<Secret>,
    task: ConnectHandle,
    timeout: Duration,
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

    /// The inner error is the server's refusal.
    pub async fn call(&mut self, command: &'static str, arguments: Vec<Bytes>) -> Result<Result<Reply, String>, Error> {
        let bytes: usize = arguments.iter().map(Bytes::len).sum();
        let limit = self.timeout + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        let (client, values) = (self.client.clone(), Vec::from_iter(arguments.into_iter().map(Value::Bytes)));
        let call = client.custom_raw(CustomCommand::new_static(command, ClusterHash::FirstKey, false), values);
        let frame = tokio::select! {
            biased;
            frame = call => frame.map_err(error::from_client)?,
            () = self.closed() => return Err(Error::Unavailable("the connection was closed".into())),
            () = tokio::time::sleep(limit) => return Err(Error::Unavailable(format!("no reply within {limit:?}"))),
        };
        Ok(match frame {
            Frame::SimpleError { data, .. } => Err(data.to_string()),
            Frame::BlobError { data, .. } => Err(String::from_utf8_lossy(&data).into_owned()),
            frame => Ok(read_frame(frame)),
        })
    }

    /// Says whether the server agreed. It is a step of its own because fred's RESP3 login does not quote the password.
    pub async fn switch_to_resp3(&self) -> Result<bool, Error> {
        match timeout(self.timeout, self.client.hello(RespVersion::RESP3, None, None)).await {
            Ok(result) => Ok(result.is_ok()),
            Err(_) => Err(Error::Unavailable(format!("no reply within {:?}", self.timeout))),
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

pub(super) async fn dial(redis: &Redis) -> Result<Dialled, Error> {
    let limit = timeout_of(redis);
    let attempt = async {
        let server = match &redis.address {
            Address::Tcp(host) => ServerConfig::Centralized { server: reachable(host).await? },
            Address::Unix(path) => ServerConfig::Unix { path: path.clone() },
            Address::Sentinel { .. } => return Err(Error::Refused("a Sentinel must be asked first".into())),
        };
        let mut dialled = log_in(redis, &server, redis.username.as_deref(), redis.password.as_ref()).await;
        // A server that wants no password takes any, but only with a user's name.
        let others = [
            redis.other_password.as_ref().map(|password| (redis.username.as_deref(), password)),
            redis.password.as_ref().filter(|_| redis.username.is_none()).map(|password| (Some("default"), password)),
        ];
        for (username, password) in others.into_iter().flatten() {
            if dialled.as_ref().is_err_and(Error::is_bad_login) {
                dialled = log_in(redis, &server, username, Some(password)).await;
            }
        }
        if redis.username.is_some() && dialled.as_ref().is_err_and(Error::is_bad_login) {
            // The box keeps every future that connects within the depth that the compiler allows.
            return Box::pin(log_in_without_name(redis, &server)).await.map_or(dialled, Ok);
        }
        dialled
    };
    let late = |_| Err(Error::Unavailable(format!("no connection within {limit:?}")));
    match (timeout(limit, attempt).await.unwrap_or_else(late), &redis.address) {
        (Err(Error::Unavailable(cause)), Address::Tcp(host)) => {
            let mismatch = scheme::mismatch(host, redis.tls.is_some()).await;
            Err(mismatch.map_or(Error::Unavailable(cause), |words| Error::Refused(words.into())))
        }
        (dialled, _) => dialled,
    }
}

/// fred would spend its whole time limit on a first address that is dead.
async fn reachable(Host { host, port }: &Host) -> Result<Server, Error> {
    let unavailable = |error: std::io::Error| Error::Unavailable(error.to_string());
    let addresses: Vec<SocketAddr> = lookup_host((host.as_str(), *port)).await.map_err(unavailable)?.collect();
    let probe = move |address| async move { TcpStream::connect(address).await.map(|_| address).map_err(unavailable) };
    let address = match addresses[..] {
        [only] => only,
        _ => race(addresses.into_iter().map(probe), HEAD_START).await?,
    };
    Ok(Server { host: address.ip().to_string().into(), port: *port, tls_server_name: Some(host.as_str().into()) })
}

/// Hosted services once put a made-up name in their URLs, and redis-rb 4 then tries the password alone.
async fn log_in_without_name(redis: &Redis, server: &ServerConfig) -> Option<Dialled> {
    // If the server wants no password, any would do, and then the name was meant.
    if let Ok(mut stranger) = log_in(redis, server, None, None).await
        && matches!(stranger.call("PING", Vec::new()).await, Ok(Ok(_)))
    {
        return None;
    }
    log_in(redis, server, None, Some(redis.password.as_ref()?)).await.ok()
}

async fn log_in(
    redis: &Redis,
    server: &ServerConfig,
    username: Option<&str>,
    password: Option<&Secret>,
) -> Result<Dialled, Error> {
    let objection = Objection::default();
    let tls = redis.tls.as_ref().map(|tls| tls::client_config(tls, &objection)).transpose().map_err(Error::Refused)?;
    let config = Config {
        server: server.clone(),
        username: username.map(str::to_owned),
        password: password.map(|secret| secret.expose().to_owned()),
        database: Some(redis.database).filter(|database| *database != 0),
        tls: tls.map(|tls| TlsConnector::from(tls).into()),
        version: RespVersion::RESP2,
        ..Config::default()
    };
    let timeout = timeout_of(redis);
    let connection = ConnectionConfig {
        connection_timeout: 2 * timeout,
        internal_command_timeout: 2 * timeout,
        max_command_attempts: 1,
        reconnect_on_auth_error: false,
        reconnect_errors: Vec::new(),
        tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
        ..ConnectionConfig::default()
    };
    let performance = PerformanceConfig { broadcast_channel_capacity: 256, ..PerformanceConfig::default() };
    let client = Client::new(config, Some(performance), Some(connection), None);
    let dialled = Dialled { task: client.connect(), client, password: password.cloned(), timeout };
    match (dialled.client.wait_for_connect().await, objection.get()) {
        (Ok(()), _) => Ok(dialled),
        (Err(_), Some(objection)) => Err(Error::Refused(format!("its TLS certificate {objection}"))),
        (Err(error), None) => Err(error::from_client(error)),
    }
}

fn read_frame(frame: Frame) -> Reply {
    match frame {
        Frame::BlobString { data, .. } | Frame::SimpleString { data, .. } | Frame::VerbatimString { data, .. } => {
            Reply::Bytes(data)
        }
        Frame::Number { data, .. } => Reply::Number(data as f64),
        Frame::Double { data, .. } => Reply::Number(data),
        Frame::Array { data, .. } => Reply::List(data.into_iter().map(read_frame).collect()),
        Frame::Set { data, .. } => Reply::List(data.into_iter().map(read_frame).collect()),
        Frame::Map { data, .. } => Reply::List(data.into_iter().flat_map(<[_; 2]>::from).map(read_frame).collect()),
        _ => Reply::Nil,
    }
}
