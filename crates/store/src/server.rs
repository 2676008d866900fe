//! Whether a server is one that Posse can work with.

use posse_config::Redis;

use crate::Error;
use crate::link::Link;
use crate::store::Store;

/// What a server says about itself. `None` where its ACL will not tell.
#[derive(Debug, Default)]
pub struct Server {
    pub version: Option<String>,
    pub eviction_policy: Option<String>,
    /// The share of its `maxmemory` that it has used. `None` also if it has no limit.
    pub memory_share: Option<f64>,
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
    /// Checks that the server is one that Posse can work with.
    pub async fn inspect(&mut self) -> Result<Server, Error> {
        let info: String = match self.link.send("INFO", Vec::new()).await? {
            Ok(reply) => reply.decode("INFO")?,
            Err(_) => String::new(),
        };
        let field =
            |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::to_owned);
        let bytes = |name: &str| field(name).and_then(|bytes| bytes.parse::<f64>().ok()).unwrap_or(0.0);
        let used = bytes("used_memory") - bytes("mem_not_counted_for_evict");
        let server = Server {
            version: field("redis_version"),
            eviction_policy: field("maxmemory_policy"),
            memory_share: Some(bytes("maxmemory")).filter(|limit| *limit > 0.0).map(|limit| used / limit),
        };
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
}
