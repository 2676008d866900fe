//! Which Redis to use: from flags, variables, our own keys or Omnibus's.

use std::collections::BTreeMap;
use std::path::Path;

use posse_catalog::Router;

use super::omnibus_redis::{OMNIBUS_SOCKET, OmnibusRedis};
use crate::layers::{Layers, Source};
use crate::value::Setting;
use crate::{Address, Error, Redis, Settings};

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
        let OmnibusRedis { shards: overrides, queues: omnibus } = self.omnibus_redis()?;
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
}
