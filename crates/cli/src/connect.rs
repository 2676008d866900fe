//! Connecting a command to Redis, and saying which that is.

use anyhow::Context;
use posse_config::{Redis, Settings};
use posse_store::Store;

use crate::terminal::remark;

pub async fn has_daemon(redis: &Redis) -> anyhow::Result<bool> {
    let mut store = Store::new(redis.clone());
    // A daemon whose pools are all down has no heartbeat.
    Ok(!store.processes().await?.is_empty() || !store.daemons().await?.is_empty())
}

pub fn name_redis(redis: &Redis, has_daemon: bool) {
    match has_daemon {
        true => remark(format_args!("Using {redis}.")),
        false => remark(format_args!(
            "warning: no daemon is alive on {redis}; if yours uses another Redis, pass its --config, -r or --redis-url"
        )),
    }
}

pub async fn open(settings: &Settings) -> anyhow::Result<Store> {
    let mut store = Store::new(settings.redis.clone());
    store.inspect().await.with_context(|| format!("cannot use {}", settings.redis))?;
    Ok(store)
}

/// Also says which Redis it is, and warns if nothing works it.
pub async fn announced(settings: &Settings) -> anyhow::Result<Store> {
    let mut store = open(settings).await?;
    name_redis(&settings.redis, store.processes().await.map_or(true, |processes| !processes.is_empty()));
    Ok(store)
}
