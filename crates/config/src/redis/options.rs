//! A Redis as the options of Ruby's clients describe it.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;

use super::{Address, Host, Redis, Sentinel, Tls};
use crate::Secret;
use crate::value::Setting;

/// Each overrides its part of `url`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RedisOptions {
    pub url: Option<Secret>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub path: Option<PathBuf>,
    pub db: Option<u8>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ssl: Option<bool>,
    pub ssl_params: Option<Tls>,
    pub timeout: Option<f64>,
    pub sentinels: Vec<Sentinel>,
    #[serde(alias = "master_name")]
    pub name: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    #[serde(alias = "cluster")]
    pub nodes: Vec<Value>,
    pub namespace: Option<String>,
    /// Only a runner gives this.
    pub login_socket: Option<String>,
}

impl TryFrom<RedisOptions> for Redis {
    type Error = String;

    fn try_from(options: RedisOptions) -> Result<Self, String> {
        if !options.nodes.is_empty() {
            return Err(Self::NO_CLUSTER.into());
        }
        if let Some(namespace) = options.namespace {
            return Err(format!(
                "the Redis namespace {namespace:?} is not supported: Posse would read bare keys and never see these \
                 jobs. Remove the namespace, as Sidekiq 7 also requires, or use --stock-sidekiq"
            ));
        }
        let base = options.url.map_or_else(|| Ok(Self::default()), |url| Self::from_url(url.expose()))?;
        let address = match (options.path, base.address) {
            (_, Address::Tcp(tcp)) if !options.sentinels.is_empty() => {
                let log_in = |sentinel: Sentinel| Sentinel {
                    username: sentinel.username.or(options.sentinel_username.clone()),
                    password: sentinel.password.or(options.sentinel_password.clone()),
                    ..sentinel
                };
                let sentinels = options.sentinels.into_iter().map(log_in).collect();
                Address::Sentinel { name: options.name.or(options.host).unwrap_or(tcp.host), sentinels }
            }
            (Some(path), _) => Address::Unix(path),
            (None, Address::Tcp(tcp)) => {
                Address::Tcp(Host { host: options.host.unwrap_or(tcp.host), port: options.port.unwrap_or(tcp.port) })
            }
            (None, address) => address,
        };
        let is_tls = (base.tls.is_some() || options.ssl == Some(true)) && !matches!(address, Address::Unix(_));
        Ok(Self {
            address,
            database: options.db.unwrap_or(base.database),
            username: options.username.or(base.username),
            other_password: base.other_password.filter(|_| options.password.is_none()),
            password: options.password.or(base.password).filter(|password| !password.expose().is_empty()),
            login_socket: options.login_socket,
            tls: is_tls.then(|| options.ssl_params.unwrap_or_default()),
            timeout: options.timeout,
        })
    }
}

impl Setting for Redis {
    fn read(value: &Value) -> Result<Self, String> {
        if let Some(url) = value.as_str() {
            return Self::from_url(url);
        }
        let expected = "expected a URL, or a hash of Redis options such as url, password and sentinels";
        RedisOptions::deserialize(value).or(Err(expected))?.try_into()
    }

    fn show(&self) -> String {
        self.to_string()
    }
}
