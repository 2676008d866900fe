//! Where a Redis is and how to log in to it.

mod options;
mod tls;
mod url;

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::options::RedisOptions;
pub use self::tls::{CertStore, Pem, Tls};
use crate::Secret;
use crate::value::Setting;

/// One Redis database. It displays as a URL without credentials.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redis {
    pub address: Address,
    pub database: u8,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// The password if each `+` in its URL stands for a space, as it does to Ruby. It is tried second.
    pub other_password: Option<Secret>,
    /// Where the app's password is a proc, the abstract socket on which a runner gives the login as it is now.
    pub login_socket: Option<String>,
    pub tls: Option<Tls>,
    /// Seconds to wait for a connection or a reply, if not the default.
    pub timeout: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Tcp(Host),
    Unix(PathBuf),
    Sentinel { name: String, sentinels: Vec<Sentinel> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sentinel {
    #[serde(flatten)]
    pub at: Host,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// `None` is as the primary.
    pub ssl: Option<bool>,
    /// `None` is the primary's.
    pub ssl_params: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub host: String,
    #[serde(default = "sentinel_port", deserialize_with = "port")]
    pub port: u16,
}

fn sentinel_port() -> u16 {
    26_379
}

/// A port often comes from `ENV`, as a string.
fn port<'de, D: serde::Deserializer<'de>>(from: D) -> Result<u16, D::Error> {
    u16::read(&Value::deserialize(from)?).map_err(serde::de::Error::custom)
}

impl Redis {
    /// The variable that carries a `--redis-url` with a password, once that has been taken out of the arguments.
    pub const HIDDEN_URL: &str = "POSSE_HIDDEN_REDIS_URL";
    pub const NO_CLUSTER: &str = "Redis Cluster is not supported, because Sidekiq's keys must all live on one \
                                  server; use a single Redis, or Sentinel";

    pub fn at(address: Address) -> Self {
        Self {
            address,
            database: 0,
            username: None,
            password: None,
            other_password: None,
            login_socket: None,
            tls: None,
            timeout: None,
        }
    }

    /// Takes from `other`, if that is the same server, the login and the options that this one lacks.
    pub fn completed_by(mut self, other: &Self) -> Self {
        if !self.is_same_server(other) {
            return self;
        }
        let other = other.clone();
        self.username = self.username.or(other.username);
        self.timeout = self.timeout.or(other.timeout);
        if self.password.is_none() {
            self.password = other.password;
            self.other_password = other.other_password;
            self.login_socket = other.login_socket;
        }
        if self.tls.as_ref().is_none_or(|tls| *tls == Tls::default()) {
            self.tls = other.tls.or(self.tls);
        }
        if let (Address::Sentinel { sentinels, .. }, Address::Sentinel { sentinels: theirs, .. }) =
            (&mut self.address, other.address)
        {
            for fuller in theirs {
                sentinels.iter_mut().filter(|ours| ours.at == fuller.at).for_each(|ours| ours.complete_by(&fuller));
            }
        }
        self
    }

    /// Whether both name the same database, however they log in.
    pub fn is_same_database(&self, other: &Self) -> bool {
        self.is_same_server(other) && self.database == other.database
    }

    fn is_same_server(&self, other: &Self) -> bool {
        let is_local = |host: &Host| matches!(host.host.as_str(), "localhost" | "127.0.0.1" | "::1");
        match (&self.address, &other.address) {
            (Address::Tcp(a), Address::Tcp(b)) => a == b || (is_local(a) && is_local(b) && a.port == b.port),
            (Address::Unix(a), Address::Unix(b)) => {
                a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
            }
            (Address::Sentinel { name: a, .. }, Address::Sentinel { name: b, .. }) => a == b,
            _ => false,
        }
    }
}

impl Default for Redis {
    fn default() -> Self {
        Self::at(Address::Tcp(Host { host: "localhost".into(), port: 6379 }))
    }
}

impl Sentinel {
    fn complete_by(&mut self, other: &Self) {
        let other = other.clone();
        self.username = self.username.take().or(other.username);
        self.password = self.password.take().or(other.password);
        self.ssl = self.ssl.or(other.ssl);
        self.ssl_params = self.ssl_params.take().or(other.ssl_params);
    }

    /// The Sentinel itself, as a server to connect to.
    pub fn beside(&self, primary: &Redis) -> Redis {
        let is_tls = self.ssl.unwrap_or(primary.tls.is_some());
        Redis {
            username: self.username.clone(),
            password: self.password.clone(),
            tls: is_tls.then(|| self.ssl_params.clone().or(primary.tls.clone()).unwrap_or_default()),
            timeout: primary.timeout,
            ..Redis::at(Address::Tcp(self.at.clone()))
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Display for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, database) = (if self.tls.is_some() { "rediss" } else { "redis" }, self.database);
        match &self.address {
            Address::Tcp(host) => write!(f, "{scheme}://{host}/{database}"),
            Address::Unix(path) if database == 0 => write!(f, "unix://{}", path.display()),
            Address::Unix(path) => write!(f, "unix://{}?db={database}", path.display()),
            Address::Sentinel { name, sentinels } => {
                let hosts: Vec<_> = sentinels.iter().map(|sentinel| sentinel.at.to_string()).collect();
                write!(f, "{scheme}://{name}/{database} through Sentinel at {}", hosts.join(", "))
            }
        }
    }
}
