//! The Redis instances that gitlab.rb's own keys describe.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use crate::layers::{Layers, Source};
use crate::value::Setting;
use crate::{Error, Redis};

pub(super) const OMNIBUS_SOCKET: &str = "/var/opt/gitlab/redis/redis.socket";

pub(super) struct OmnibusRedis {
    pub shards: BTreeMap<String, Redis>,
    /// The one that has the main shard's jobs.
    pub queues: Option<(Redis, Source)>,
}

impl Layers<'_> {
    pub(super) fn omnibus_redis(&mut self) -> Result<OmnibusRedis, Error> {
        let overrides = self.find::<BTreeMap<String, Value>>(None, &["gitlab_rails['redis_yml_override']"])?;
        let (overrides, overridden_at) = overrides.unwrap_or((BTreeMap::new(), Source::Default));
        let read = |options: &Value, source: &Source| Redis::read(options).map_err(|cause| Error::at(source, cause));
        let shards = overrides.iter().filter(|(name, _)| name.contains("queues_shard_"));
        let shards = shards
            .map(|(name, options)| Ok((name.clone(), read(options, &overridden_at)?)))
            .collect::<Result<_, Error>>()?;

        let (queues, main) = (self.options("redis_queues_")?, self.options("redis_")?);
        let queues = queues.filter(|(options, _)| options.get("url").or(options.get("nodes")).is_some());
        let chosen = overrides.get("queues").map(|options| (options.clone(), overridden_at)).or(queues).or(main);
        let queues = match chosen {
            Some((options, source)) => Some((read(&options, &source)?, source)),
            None => None,
        };
        Ok(OmnibusRedis { shards, queues })
    }

    /// The `gitlab_rails` keys with this prefix, as the options of a Redis client, if they say where it is.
    fn options(&mut self, prefix: &str) -> Result<Option<(Value, Source)>, Error> {
        let mut first_source = None;
        let mut gather = |layers: &mut Self, keys: &[(&str, &str)]| {
            let mut options = Map::new();
            for (option, key) in keys {
                let place = if key.contains('[') { key.to_string() } else { format!("gitlab_rails['{prefix}{key}']") };
                let Some((value, source)) = layers.find::<Value>(None, &[&place])? else { continue };
                if value != json!([]) && value != json!("") && value != json!(false) {
                    // A port often comes from ENV, as a string.
                    let number = value
                        .as_str()
                        .and_then(|text| text.parse::<u32>().ok())
                        .filter(|_| matches!(*option, "port" | "db" | "timeout"));
                    options.entry(*option).or_insert(number.map_or(value, Value::from));
                    first_source.get_or_insert(source);
                }
            }
            Ok::<_, Error>(options)
        };
        let mut options = gather(
            self,
            &[
                ("url", "instance"),
                ("host", "host"),
                ("path", "socket"),
                ("sentinels", "sentinels"),
                ("nodes", "cluster_nodes"),
                ("port", "port"),
                ("db", "database"),
                ("username", "username"),
                ("password", "password"),
                ("ssl", "ssl"),
                ("ssl", "sentinels_ssl"),
                ("sentinel_password", "sentinels_password"),
                ("name", "sentinel_master"),
                ("timeout", "read_timeout"),
                ("timeout", "connect_timeout"),
                ("timeout", "write_timeout"),
            ],
        )?;
        let tls = gather(
            self,
            &[
                ("ca_file", "tls_ca_cert_file"),
                ("ca_path", "tls_ca_cert_dir"),
                ("cert", "tls_client_cert_file"),
                ("key", "tls_client_key_file"),
                ("ca_file", "sentinels_tls_ca_cert_file"),
                ("ca_path", "sentinels_tls_ca_cert_dir"),
                ("cert", "sentinels_tls_client_cert_file"),
                ("key", "sentinels_tls_client_key_file"),
            ],
        )?;
        let has = |options: &Map<_, _>, names: &[&str]| names.iter().any(|name| options.contains_key(*name));
        if !has(&options, &["url", "host", "path", "sentinels", "nodes", "port", "db", "password"]) {
            return Ok(None);
        }
        if !has(&options, &["url"]) {
            let server = gather(self, &[("name", "redis['master_name']"), ("password", "redis['master_password']")])?;
            for (option, value) in server.into_iter().chain([("name".into(), "gitlab-redis".into())]) {
                options.entry(option).or_insert(value);
            }
            if has(&options, &["host", "sentinels"]) {
                options.remove("path");
            } else if !has(&options, &["port"]) {
                options.entry("path").or_insert(OMNIBUS_SOCKET.into());
            }
        }
        options.insert("ssl_params".into(), tls.into());
        Ok(first_source.map(|source| (options.into(), source)))
    }
}
