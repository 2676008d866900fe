//! Where a Redis is and how to log in to it.

use std::{fmt, path::PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::value::Setting;

/// Text that must never be printed. It has no `Display`, and `Debug` hides it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[FILTERED]")
    }
}

/// One Redis database. It displays as a URL without credentials.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redis {
    pub address: Address,
    pub database: u8,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub tls: Option<Tls>,
    /// Seconds to wait for a connection or a reply, if not the default.
    pub timeout: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Tcp(Host),
    Unix(PathBuf),
    Sentinel { name: String, hosts: Vec<Host>, username: Option<String>, password: Option<Secret> },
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

/// The `ssl_params` of Ruby's clients. With no authority given, the system's are trusted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tls {
    pub ca_file: Option<PathBuf>,
    pub ca_path: Option<PathBuf>,
    #[serde(alias = "cert_file")]
    pub cert: Option<Pem>,
    #[serde(alias = "key_file")]
    pub key: Option<Pem>,
    /// OpenSSL's number: 0 accepts any certificate.
    pub verify_mode: Option<u8>,
}

/// A certificate or key: PEM text, or the path of a file that holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pem(pub Secret);

impl Pem {
    pub fn read(&self) -> Result<Vec<u8>, String> {
        match self.0.expose() {
            text if text.contains("-----BEGIN") => Ok(text.into()),
            path => std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}")),
        }
    }
}

/// The options that Ruby's Redis clients take. Each overrides its part of `url`.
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
    pub sentinels: Vec<Host>,
    #[serde(alias = "master_name")]
    pub name: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    #[serde(alias = "cluster")]
    pub nodes: Vec<Value>,
    pub namespace: Option<String>,
}

impl Setting for Secret {
    fn read(value: &Value) -> Result<Self, String> {
        if value.is_boolean() { Ok(value.to_string()) } else { String::read(value) }.map(Self)
    }

    fn show(&self) -> String {
        format!("{self:?}")
    }
}

impl Redis {
    /// The variable that carries a `--redis-url` with a password, once that has been taken out of the arguments.
    pub const HIDDEN_URL: &str = "POSSE_HIDDEN_REDIS_URL";
    pub const NO_CLUSTER: &str = "Redis Cluster is not supported, because Sidekiq's keys must all live on one \
                                  server; use a single Redis, or Sentinel";

    pub fn at(address: Address) -> Self {
        Self { address, database: 0, username: None, password: None, tls: None, timeout: None }
    }

    /// Reads `redis://`, `rediss://` and `unix://` URLs. An error never quotes the URL.
    pub fn from_url(text: &str) -> Result<Self, String> {
        let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        // `unix://:password@/path` has credentials and no host, which the URL standard forbids.
        let text = if text.contains("unix://") { text.replacen("@/", "@localhost/", 1) } else { text.to_owned() };
        let url =
            Url::parse(text.trim()).map_err(|error| format!("not a Redis URL ({error}); try redis://host:6379/0"))?;
        let option = |name: &str| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
        let (address, database) = match url.scheme() {
            "unix" | "redis+unix" => (Address::Unix(decode(url.path()).into()), option("db")),
            "redis" | "rediss" => {
                let host = url.host_str().unwrap_or("localhost").trim_matches(['[', ']']).to_owned();
                let database = Some(url.path().trim_matches('/').to_owned()).filter(|path| !path.is_empty());
                (Address::Tcp(Host { host, port: url.port().unwrap_or(6379) }), database.or_else(|| option("db")))
            }
            _ => return Err("a Redis URL starts with redis://, rediss:// or unix://".into()),
        };
        Ok(Self {
            database: database.map_or(Ok(0), |n| n.parse()).or(Err("the URL's database must be a number up to 255"))?,
            username: Some(decode(url.username())).filter(|name| !name.is_empty()),
            password: url.password().map(decode).or_else(|| option("password")).map(Secret),
            tls: (url.scheme() == "rediss").then(Tls::default),
            ..Self::at(address)
        })
    }

    /// The URL with its credentials, for `REDIS_URL`. Sentinel has no such form.
    pub fn url(&self) -> Option<Secret> {
        let encode = |part: &str| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string();
        let login = self.password.as_ref().map(|password| {
            format!("://{}:{}@", encode(self.username.as_deref().unwrap_or_default()), encode(password.expose()))
        });
        let url = self.to_string().replacen("://", login.as_deref().unwrap_or("://"), 1);
        (!matches!(self.address, Address::Sentinel { .. })).then_some(Secret(url))
    }

    /// Takes from `other`, if that is the same server, the login and the options that this one lacks.
    pub fn completed_by(self, other: &Self) -> Self {
        if !self.is_same_server(other) {
            return self;
        }
        let other = other.clone();
        let tls = match self.tls {
            Some(tls) if tls != Tls::default() => Some(tls),
            plain => other.tls.or(plain),
        };
        match self.password {
            Some(_) => Self {
                username: self.username.or(other.username),
                tls,
                timeout: self.timeout.or(other.timeout),
                ..self
            },
            None => Self {
                username: self.username.or(other.username),
                tls,
                address: self.address,
                database: self.database,
                ..other
            },
        }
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
            (_, Address::Tcp(tcp)) if !options.sentinels.is_empty() => Address::Sentinel {
                name: options.name.or(options.host).unwrap_or(tcp.host),
                hosts: options.sentinels,
                username: options.sentinel_username,
                password: options.sentinel_password,
            },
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
            password: options.password.or(base.password).filter(|password| !password.0.is_empty()),
            tls: is_tls.then(|| options.ssl_params.unwrap_or_default()),
            timeout: options.timeout,
        })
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
            Address::Sentinel { name, hosts, .. } => {
                let hosts: Vec<_> = hosts.iter().map(Host::to_string).collect();
                write!(f, "{scheme}://{name}/{database} through Sentinel at {}", hosts.join(", "))
            }
        }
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

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn reads_urls_and_shows_them_without_credentials() {
        for (url, shown, password) in [
            ("redis://", "redis://localhost:6379/0", None),
            ("rediss://me:p%40ss@[::1]:7000/3", "rediss://[::1]:7000/3", Some("p@ss")),
            ("unix:///run/redis.sock?db=2", "unix:///run/redis.sock?db=2", None),
            ("unix://:pass@/run/redis.sock", "unix:///run/redis.sock", Some("pass")),
        ] {
            let redis = Redis::from_url(url).unwrap();
            assert_eq!((redis.to_string().as_str(), redis.password.as_ref().map(Secret::expose)), (shown, password));
        }
    }

    #[test]
    fn an_error_does_not_quote_the_url() {
        for url in ["hunter2", "hunter2://h", "redis://:hunter2/x@h", "redis://h/hunter2"] {
            assert!(!Redis::from_url(url).unwrap_err().contains("hunter2"), "{url}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

        #[test]
        fn any_login_survives_a_url(name in ".{1,8}", password in ".{1,16}", database: u8) {
            let redis = Redis { username: Some(name), password: Some(Secret(password)), database, ..Redis::default() };
            prop_assert_eq!(Redis::from_url(redis.url().unwrap().expose()).unwrap(), redis);
        }
    }
}
