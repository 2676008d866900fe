//! Which Redis to use: from flags, variables, our own keys or Omnibus's.

use std::{collections::BTreeMap, path::Path};

use posse_catalog::Router;
use serde_json::{Map, Value, json};

use crate::layers::{Layers, Source};
use crate::{Address, Error, Redis, Settings, value::Setting};

const OMNIBUS_SOCKET: &str = "/var/opt/gitlab/redis/redis.socket";

/// What named the Redis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RedisSource {
    Flag,
    File,
    Variable,
    Nothing,
}

impl RedisSource {
    /// Whether the app may not choose another.
    pub fn is_firm(self) -> bool {
        matches!(self, Self::Flag | Self::File)
    }
}

pub(super) struct Instances {
    /// The one that this daemon works.
    pub chosen: Redis,
    pub source: RedisSource,
    pub shard: String,
    pub shards: BTreeMap<String, Redis>,
}

impl Layers<'_> {
    pub(super) fn redis(
        &mut self,
        url: Option<&str>,
        embedded: Option<&Path>,
        router: &Router,
    ) -> Result<Instances, Error> {
        let typed = url.map(Redis::from_url).transpose().map_err(|cause| Error::at("--redis-url", cause))?;
        let embedded = embedded.map(|directory| Redis::at(Address::Unix(directory.join("redis.sock"))));
        let provider = self.variable("REDIS_PROVIDER").unwrap_or("REDIS_URL");
        if provider.contains([':', '[']) {
            return Err(Error::at("$REDIS_PROVIDER", "it must name the variable that holds the URL, not be the URL"));
        }
        let (overrides, omnibus) = self.omnibus_redis()?;
        let in_file = self.find::<Redis>(None, &["posse['redis_url']"]).ok().flatten().or(omnibus.clone());
        let found = self.find(typed.or(embedded), &[provider, "REDIS_URL", "posse['redis_url']"])?.or(omnibus);
        // A URL cannot say how to verify a certificate, and the file may.
        let found = found.map(|(redis, source)| match &in_file {
            Some((fuller, _)) => (redis.completed_by(fuller), source),
            None => (redis, source),
        });
        // The socket itself is gone while that Redis is stopped.
        let is_bundled = self.file.is_omnibus && Path::new(OMNIBUS_SOCKET).parent().is_some_and(Path::exists);
        let default = if is_bundled { Redis::at(Address::Unix(OMNIBUS_SOCKET.into())) } else { Redis::default() };
        let (main, source) = found.unwrap_or((default, Source::Default));
        self.record("redis", main.show(), &source);

        let mut shards = self.pick_or("redis_shards", None, &["posse['redis_shards']"], overrides)?;
        // With only gitlab.yml to go by, the shards are defined where just the app can read them.
        let app_knows_shards =
            shards.is_empty() && self.origins.iter().any(|origin| origin.name == "config" && origin.value == "none");
        shards.insert(Settings::MAIN_SHARD.into(), main.clone());
        let shard: String =
            self.pick_or("shard", None, &["SIDEKIQ_SHARD_NAME", "posse['shard']"], Settings::MAIN_SHARD.into())?;
        let named = router.rules.iter().filter_map(|rule| Some(("routing_rules", rule.shard.as_ref()?)));
        for (setting, name) in named.chain([("shard", &shard)]).filter(|_| !app_knows_shards) {
            self.require(
                setting,
                shards.contains_key(name),
                &format!("names {name:?}, which is not in posse['redis_shards']"),
            )?;
        }
        let source = match source {
            _ if shard != Settings::MAIN_SHARD && shards.contains_key(&shard) => RedisSource::File,
            _ if shard != Settings::MAIN_SHARD => RedisSource::Nothing,
            Source::Flag => RedisSource::Flag,
            Source::File(_) => RedisSource::File,
            Source::Variable(_) => RedisSource::Variable,
            Source::Default => RedisSource::Nothing,
        };
        Ok(Instances { chosen: shards.get(&shard).cloned().unwrap_or(main), source, shard, shards })
    }

    /// The shards and the queues instance that gitlab.rb's own keys describe.
    #[expect(clippy::type_complexity, reason = "it is used once")]
    fn omnibus_redis(&mut self) -> Result<(BTreeMap<String, Redis>, Option<(Redis, Source)>), Error> {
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
        Ok((shards, chosen.map(|(options, source)| Ok::<_, Error>((read(&options, &source)?, source))).transpose()?))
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
