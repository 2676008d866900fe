//! The settings of a command that runs no jobs, which must lead it to the daemon's Redis.

use std::env;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use clap::Args;
use posse_config::{AppFlags, Flags, Redis, RedisFlags, RedisSource, Resolved, Settings};
use posse_protocol::runner::{Event, Order};

use crate::connect::has_daemon;
use crate::local::{Daemon, PACKAGED};
use crate::setup;
use crate::terminal::remark;

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    app: AppFlags,
    #[command(flatten)]
    redis: RedisFlags,
}

/// The settings, and how their Redis was found.
pub struct Found {
    pub settings: Settings,
    /// Whether the caller named the Redis, in a flag or a variable.
    pub is_named: bool,
}

impl Common {
    pub fn settings(self) -> anyhow::Result<Settings> {
        Ok(self.find()?.settings)
    }

    pub fn find(self) -> anyhow::Result<Found> {
        self.find_with(posse_config::WebFlags::default())
    }

    pub fn find_with(self, web: posse_config::WebFlags) -> anyhow::Result<Found> {
        let has_require = self.app.require.is_some();
        let mut flags = Flags { app: self.app, redis: self.redis, ..Flags::default() };
        flags.daemon.web = web;
        let Resolved { mut settings, config, redis_source, .. } = resolve_or_packaged(flags)?;
        if !redis_source.is_firm() {
            let mut found = config.and_then(|config| redis_of_daemon(&config, &settings.redis, redis_source));
            let is_in_use = || setup::block_on(has_daemon(&settings.redis)).unwrap_or(false);
            if found.is_none() && has_require && (redis_source == RedisSource::Nothing || !is_in_use()) {
                found = redis_of_app(&settings);
            }
            if let Some(redis) = found {
                settings.shards.insert(settings.shard.clone(), redis.clone());
                settings.redis = redis;
            }
        }
        Ok(Found { settings, is_named: matches!(redis_source, RedisSource::Flag | RedisSource::Variable) })
    }
}

/// Reads the package's settings file, unless something says that another daemon is meant.
pub fn resolve_or_packaged(flags: Flags) -> anyhow::Result<Resolved> {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let AppFlags { config, require, .. } = &flags.app;
    if config.is_some() || require.is_some() || flags.redis.embedded_redis.is_some() || is_set("POSSE_CONFIG") {
        return Ok(setup::resolve(flags)?);
    }
    let problem = match File::open(PACKAGED) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(setup::resolve(flags)?),
        Err(error) => format!("cannot read {PACKAGED}: {error}"),
        Ok(_) => {
            let app = AppFlags { config: Some(PACKAGED.into()), ..flags.app.clone() };
            match setup::resolve(Flags { app, ..flags.clone() }) {
                Err(error) if flags.redis.redis_url.is_some() || is_set("REDIS_URL") => error.to_string(),
                Ok(Resolved { settings, .. }) if is_for_another_redis(&settings.redis) => {
                    return Ok(setup::resolve(flags)?);
                }
                resolved => return Ok(resolved?),
            }
        }
    };
    remark(format_args!("warning: {problem}; going on without the service's settings"));
    Ok(setup::resolve(flags)?)
}

/// Whether the package's file names a Redis, and the caller has named a different one.
fn is_for_another_redis(named: &Redis) -> bool {
    let mut variables = posse_config::variables();
    variables.retain(|name, _| name != "REDIS_URL" && name != "REDIS_PROVIDER");
    let flags = Flags { app: AppFlags { config: Some(PACKAGED.into()), ..AppFlags::default() }, ..Flags::default() };
    posse_config::resolve(flags, &variables)
        .is_ok_and(|own| own.redis_source.is_firm() && !own.settings.redis.is_same_database(named))
}

/// A daemon that was told no more than we were has followed its app, and knows.
fn redis_of_daemon(config: &Path, ours: &Redis, source: RedisSource) -> Option<Redis> {
    let all = Daemon::all();
    let daemon = Daemon::choose(&all, Some(config).filter(|config| *config != Path::new(PACKAGED)))?;
    let description = daemon.description.as_ref()?;
    description.redis.clone().filter(|_| source == RedisSource::Nothing || description.given.is_same_database(ours))
}

fn redis_of_app(settings: &Settings) -> Option<Redis> {
    let app = settings.app.as_ref()?;
    let ask = async {
        let order = |arguments| Order::Describe { arguments, classes: Vec::new() };
        match crate::app::ask(app, &settings.environment, &settings.variables, order).await? {
            Event::Booted(hosted) => {
                posse_engine::boot::choose_redis(settings, hosted.redis).map_err(anyhow::Error::msg)
            }
            _ => Ok(settings.redis.clone()),
        }
    };
    let warn = |error: &anyhow::Error| {
        let cause = error.to_string();
        remark(format_args!("warning: the app's Redis is not known, as {}", cause.lines().next().unwrap_or_default()));
    };
    setup::block_on(ask).inspect_err(warn).ok()
}
