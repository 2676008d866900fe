//! One connection to Redis, made when it is needed and dropped at the first doubt.
//!
//! fred's own reconnection would send commands again behind our backs, so it is off. A fresh connection also asks
//! Sentinel afresh, which is all that a failover needs.

use std::time::Duration;

use fred::prelude::{Client, ClientLike, Config, ConnectionConfig, PerformanceConfig, ServerConfig, TcpConfig};
use fred::types::config::{Server as FredServer, TlsConnector};
use fred::types::{ClusterHash, ConnectHandle, CustomCommand, Resp3Frame, RespVersion, Value};
use posse_config::{Address, Redis, Secret};

use crate::script::{Args, Script, args};
use crate::{DeadLimits, Error, reply::Reply, tls};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// A call gets a further second for each time this many bytes.
const SLOWEST_BYTES_PER_SECOND: usize = 8 << 20;

/// A way to reach Redis. After any error the next call starts from a new connection.
pub struct Store {
    redis: Redis,
    connection: Option<Connection>,
    pub dead_limits: DeadLimits,
}

struct Connection {
    client: Client,
    task: ConnectHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// What a server says about itself. `None` where its ACL will not tell.
#[derive(Debug, Default)]
pub struct Server {
    pub version: Option<String>,
    pub eviction_policy: Option<String>,
}

impl Server {
    pub fn eviction_warning(&self) -> Option<String> {
        match self.eviction_policy.as_deref() {
            Some("noeviction" | "") => None,
            Some(policy) => {
                Some(format!("Redis may evict jobs, as its maxmemory-policy is {policy}; set it to noeviction"))
            }
            None => Some(
                "Redis will not say whether it evicts jobs; allow +info in its ACL, or check for noeviction".into(),
            ),
        }
    }
}

impl Store {
    pub fn new(redis: Redis) -> Self {
        Self { redis, connection: None, dead_limits: DeadLimits::default() }
    }

    /// The same Redis, on a connection of its own.
    pub fn another(&self) -> Self {
        Self { dead_limits: self.dead_limits, ..Self::new(self.redis.clone()) }
    }

    pub fn redis(&self) -> &Redis {
        &self.redis
    }

    /// Checks that the server is one that Posse can work with.
    pub async fn inspect(&mut self) -> Result<Server, Error> {
        let info = self.try_command("INFO", args![]).await?.map(Reply::text).unwrap_or_default();
        let field =
            |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::to_owned);
        let server = Server { version: field("redis_version"), eviction_policy: field("maxmemory_policy") };
        let numbers = |version: &str| version.split('.').map(|part| part.parse().unwrap_or(0)).collect::<Vec<u32>>();
        match (&server.version, field("redis_mode").or_else(|| field("server_mode")).as_deref()) {
            (_, Some("cluster")) => Err(Error::Refused(Redis::NO_CLUSTER.into())),
            (_, Some("sentinel")) => {
                Err(Error::Refused("this is a Sentinel, not a Redis; list it under `sentinels`".into()))
            }
            (Some(version), _) if numbers(version) < vec![6, 2] => {
                Err(Error::Refused(format!("Redis {version} is too old; Posse needs 6.2 or later")))
            }
            _ => Ok(server),
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| !connection.task.is_finished())
    }

    /// Waits until the server or the network closes the connection.
    pub(crate) async fn closed(&mut self) {
        match &mut self.connection {
            Some(connection) => _ = (&mut connection.task).await,
            None => std::future::pending().await,
        }
        self.disconnect();
    }

    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    pub(crate) async fn client(&mut self) -> Result<Client, Error> {
        let connection = match self.connection.take().filter(|connection| !connection.task.is_finished()) {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(self.connection.insert(connection).client.clone())
    }

    pub(crate) async fn command(&mut self, name: &'static str, args: Args) -> Result<Reply, Error> {
        let reply = self.try_command(name, args).await?;
        reply.map_err(|refusal| self.fail(refusal))
    }

    pub(crate) async fn eval(&mut self, script: &Script, keys: Args, args: Args) -> Result<Reply, Error> {
        let call = |first: &str| {
            let head = [Value::from(first), Value::Integer(keys.values.len() as i64)];
            let values = head.into_iter().chain(keys.values.iter().cloned()).chain(args.values.iter().cloned());
            Args { values: values.collect(), weight: args.weight }
        };
        match self.try_command("EVALSHA", call(script.sha1())).await? {
            Err(refusal) if refusal.starts_with("NOSCRIPT") => self.command("EVAL", call(script.source)).await,
            reply => reply.map_err(|refusal| self.fail(refusal)),
        }
    }

    /// Sends a command. The inner error is the server's refusal, after which the connection is still good.
    pub(crate) async fn try_command(&mut self, name: &'static str, args: Args) -> Result<Result<Reply, String>, Error> {
        let client = self.client().await?;
        let limit = self.timeout() + Duration::from_secs((args.weight / SLOWEST_BYTES_PER_SECOND) as u64);
        // Taken for the length of the call, so that a caller who gives up leaves no reply for the next one to wait on.
        let Some(mut connection) = self.connection.take() else {
            return Err(Error::Unavailable("not connected".into()));
        };
        let call = client.custom_raw(CustomCommand::new_static(name, ClusterHash::FirstKey, false), args.values);
        let frame = tokio::select! {
            biased;
            frame = call => frame?,
            _ = &mut connection.task => return Err(Error::Unavailable("the connection was closed".into())),
            () = tokio::time::sleep(limit) => return Err(Error::Unavailable(format!("no reply within {limit:?}"))),
        };
        self.connection = Some(connection);
        Ok(match frame {
            Resp3Frame::SimpleError { data, .. } => Err(data.to_string()),
            Resp3Frame::BlobError { data, .. } => Err(String::from_utf8_lossy(&data).into_owned()),
            frame => Ok(Reply(frame)),
        })
    }

    fn fail(&mut self, refusal: String) -> Error {
        self.disconnect();
        fred::error::Error::new(fred::error::ErrorKind::Unknown, refusal).into()
    }

    fn timeout(&self) -> Duration {
        let chosen = self.redis.timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        chosen.unwrap_or_default().clamp(DEFAULT_TIMEOUT, Duration::from_secs(3600))
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let Redis { address, database, username, password, tls, .. } = self.redis.clone();
        let expose = |secret: Option<Secret>| secret.map(|secret| secret.expose().to_owned());
        // Each Sentinel may need its turn, and then the primary.
        let mut attempts = 1;
        let server = match address {
            Address::Tcp(host) => ServerConfig::new_centralized(host.host, host.port),
            Address::Unix(path) => ServerConfig::Unix { path },
            Address::Sentinel { name, hosts, username, password } => {
                attempts += hosts.len() as u32;
                let mut hosts: Vec<_> = hosts.into_iter().map(|host| FredServer::new(host.host, host.port)).collect();
                fastrand::shuffle(&mut hosts);
                ServerConfig::Sentinel { hosts, service_name: name, username, password: expose(password) }
            }
        };
        let tls = tls.as_ref().map(tls::client_config).transpose().map_err(Error::Refused)?;
        let config = Config {
            server,
            username,
            password: expose(password),
            database: Some(database).filter(|database| *database != 0),
            tls: tls.map(|tls| TlsConnector::from(tls).into()),
            version: RespVersion::RESP3,
            ..Config::default()
        };
        let connection = ConnectionConfig {
            connection_timeout: self.timeout(),
            internal_command_timeout: self.timeout(),
            max_command_attempts: 1,
            reconnect_on_auth_error: false,
            reconnect_errors: Vec::new(),
            tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
            ..ConnectionConfig::default()
        };
        let performance = PerformanceConfig { broadcast_channel_capacity: 256, ..PerformanceConfig::default() };
        let client = Client::new(config, Some(performance), Some(connection), None);
        let connection = Connection { task: client.connect(), client };
        let limit = self.timeout() * attempts;
        let connected = tokio::time::timeout(limit, connection.client.wait_for_connect()).await;
        connected.map_err(|_| Error::Unavailable(format!("no connection within {limit:?}")))??;
        Ok(connection)
    }
}
