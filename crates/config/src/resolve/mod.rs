//! Works out each setting from its sources.

mod app;
mod gitlab;
mod memory;
mod omnibus_redis;
mod output;
mod queues;
mod redis;
mod web;

use std::collections::{BTreeMap, HashMap};
use std::path::{self, Path, PathBuf};

use posse_catalog::QueueName;
use posse_job::limiter::SizeLimiter;

pub use self::redis::RedisSource;
use crate::gitlab_rb::Assignments;
use crate::layers::{Layers, Origin};
use crate::{App, AppFlags, Error, Flags, Flow, Level, Replace, RustWorker, Seconds, Secret, Settings, WorkerOptions};

/// The settings, with what `posse check` says about them.
#[derive(Debug)]
pub struct Resolved {
    pub settings: Settings,
    /// The file that they were read from.
    pub config: Option<PathBuf>,
    pub redis_source: RedisSource,
    pub origins: Vec<Origin>,
    pub warnings: Vec<String>,
}

/// The few settings that loading the app takes. They do not depend on a catalogue, which may not exist yet.
#[derive(Debug)]
pub struct Located {
    pub app: Option<App>,
    pub environment: String,
    pub variables: BTreeMap<String, Secret>,
    /// The catalogue files that were named.
    pub catalog: Vec<PathBuf>,
}

pub fn locate(flags: &AppFlags, variables: &HashMap<String, String>) -> Result<Located, Error> {
    let (mut layers, _) = open(flags, variables)?;
    let typed = Some(flags.catalog.clone()).filter(|paths| !paths.is_empty());
    Ok(Located {
        app: layers.app(flags, None)?,
        environment: layers.environment(flags.environment.clone(), false)?,
        variables: layers.app_variables()?,
        catalog: layers.pick_or("catalog", typed, &["posse['catalog']"], Vec::new())?,
    })
}

/// Reads the settings file, if there is one, and says which it is.
fn open<'a>(flags: &AppFlags, variables: &'a HashMap<String, String>) -> Result<(Layers<'a>, Option<PathBuf>), Error> {
    let mut layers = Layers::new(variables, Assignments::default());
    let config = layers.pick("config", flags.config.clone(), &["POSSE_CONFIG"])?;
    if let Some(path) = &config {
        layers.file = Assignments::read(path, variables)?;
    }
    Ok((layers, config))
}

/// Resolves `flags` in the environment `variables`, reading the files that they name.
pub fn resolve(flags: Flags, variables: &HashMap<String, String>) -> Result<Resolved, Error> {
    let Flags { daemon, app: app_flags, redis: redis_flags, rust_workers } = flags;
    let (mut layers, config) = open(&app_flags, variables)?;
    let l = &mut layers;
    let sidekiq_config = l.pick("sidekiq_config", daemon.sidekiq_config.clone(), &["posse['sidekiq_config']"])?;
    let app = l.app(&app_flags, sidekiq_config.as_deref())?;
    let environment = l.environment(app_flags.environment, !daemon.groups.is_empty())?;
    l.add_gitlab(app.as_ref(), &environment, config.is_some())?;

    let router = l.router(app_flags.catalog, app.as_ref(), &rust_workers)?;
    let embedded_redis = l.pick("embedded_redis", redis_flags.embedded_redis, &["posse['embedded_redis']"])?;
    let embedded_redis = embedded_redis.filter(|_| redis_flags.redis_url.is_none()).map(|dir| absolute(&dir));
    let redis = l.redis(redis_flags.redis_url.as_deref(), embedded_redis.as_deref(), &router)?;
    let logs = l.logs(&daemon)?;
    let schedule = l.pick::<PathBuf>("schedule", None, &["posse['schedule']"])?;
    let groups = l.groups(&daemon, &router)?;
    let settings = Settings {
        schedule: schedule.map(|path| crate::schedule::read(&path, &mut l.warnings)).transpose()?.unwrap_or_default(),
        metrics: l.metrics(daemon.metrics_address.clone())?,
        web: l.web(&daemon.web)?,
        health: l.health(daemon.health_address.clone())?,
        processes: l.processes(daemon.processes, groups.len().max(1))?,
        groups,
        concurrency: l.concurrency(&daemon)?,
        workers: l.workers(rust_workers)?,
        queues: l.queue_flows()?,
        preload: l.pick_or("preload", daemon.preload.then_some(true), &["posse['preload']"], false)?,
        shortcut: l.pick_or("shortcut", daemon.no_shortcut.then_some(false), &["posse['shortcut']"], true)?,
        size_limiter: l.size_limiter()?,
        variables: l.app_variables()?,
        sidekiq_arguments: l.sidekiq_arguments(&daemon, sidekiq_config)?,
        ignored_gems: l.pick_or(
            "ignore_gem",
            Some(daemon.ignore_gem).filter(|gems| !gems.is_empty()),
            &["posse['ignore_gem']"],
            Vec::new(),
        )?,
        stock_sidekiq: l.pick_or(
            "stock_sidekiq",
            daemon.stock_sidekiq.then_some(true),
            &["posse['stock_sidekiq']"],
            false,
        )?,
        shutdown_timeout: l.pick("shutdown_timeout", daemon.timeout, &["sidekiq['shutdown_timeout']"])?.map(|t| t.0),
        boot_timeout: l.pick_or("boot_timeout", daemon.boot_timeout, &["posse['boot_timeout']"], Seconds::new(300))?.0,
        max_backoff: l.pick_or("interval", daemon.interval, &["sidekiq['interval']"], Seconds::new(5))?.0,
        pidfile: l.pick("pidfile", daemon.pidfile, &["posse['pidfile']"])?,
        replace: l.pick_or("replace", daemon.replace, &["posse['replace']"], Replace::Auto)?,
        lease: l.pick_or("lease", daemon.lease, &["posse['lease']"], Seconds::new(30))?.0,
        job_timeout: l.pick("job_timeout", daemon.job_timeout, &["posse['job_timeout']"])?.map(|time| time.0),
        memory_limit: l.memory_limit(daemon.max_rss)?,
        max_app_copies: l.pick_or("max_app_copies", daemon.max_app_copies, &["posse['max_app_copies']"], 3)? as usize,
        freeze_timeout: l
            .pick_or("freeze_timeout", daemon.freeze_timeout, &["posse['freeze_timeout']"], Seconds::new(60))?
            .0,
        max_job_size: (l.pick_or("max_job_size", daemon.max_job_size, &["posse['max_job_size']"], 256)? as usize) << 20,
        log_level: logs.iter().map(|destination| destination.level).min().unwrap_or(Level::Info),
        logs,
        log_arguments: l.pick_or("log_arguments", None, &["SIDEKIQ_LOG_ARGUMENTS", "posse['log_arguments']"], true)?,
        log_jobs: l.pick_or("log_jobs", daemon.no_log_jobs.then_some(false), &["posse['log_jobs']"], true)?,
        app,
        environment,
        router,
        redis: redis.chosen,
        redis_is_firm: redis.source.is_firm(),
        shard: redis.shard,
        shards: redis.shards,
        embedded_redis,
    };
    l.check(&settings)?;
    l.account_for_the_rest()?;
    Ok(Resolved { settings, config, redis_source: redis.source, origins: layers.origins, warnings: layers.warnings })
}

fn absolute(path: &Path) -> PathBuf {
    path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

impl Layers<'_> {
    /// Refuses values that are out of range, or do not go together.
    fn check(&mut self, settings: &Settings) -> Result<(), Error> {
        let is_auto = settings.concurrency.least().is_some();
        self.require("concurrency", !(is_auto && settings.stock_sidekiq), "cannot be auto with stock_sidekiq")?;
        self.require("preload", !(settings.preload && settings.stock_sidekiq), "cannot be used with stock_sidekiq")?;
        self.require(
            "schedule",
            settings.schedule.is_empty() || !settings.stock_sidekiq,
            "cannot be used with stock_sidekiq",
        )?;
        self.require(
            "web_address",
            settings.web.address.is_none() || !settings.stock_sidekiq || settings.redis_is_firm,
            "needs --redis-url with stock_sidekiq, which does not say what Redis the app chose",
        )?;
        for (class, _) in settings.workers.iter().filter(|(_, options)| options.deduplicate.is_some()) {
            let is_idempotent = settings.router.catalog.find(class).is_none_or(|entry| entry.idempotent != Some(false));
            self.require(
                "workers",
                is_idempotent,
                &format!("deduplicates {class}, which the catalogue does not call idempotent"),
            )?;
        }
        self.require("lease", settings.lease.as_secs() >= 1, "must be at least 1 second")?;
        self.require("max_app_copies", settings.max_app_copies >= 1, "must be at least 1")?;
        self.require("boot_timeout", !settings.boot_timeout.is_zero(), "must be above 0")?;
        self.require(
            "max_job_size",
            (1 << 20..=512 << 20).contains(&settings.max_job_size),
            "must be from 1 to 512 MiB",
        )?;
        if settings.stock_sidekiq
            && (settings.job_timeout.is_some() || settings.memory_limit.is_some() || !settings.workers.is_empty())
        {
            self.warnings
                .push("time limits, memory limits and posse['workers'] have no effect on stock Sidekiq".into());
        }
        if settings.stock_sidekiq && !settings.queues.is_empty() {
            self.warnings.push("posse['queues'] has no effect on stock Sidekiq".into());
        }
        Ok(())
    }

    fn workers(&mut self, rust_workers: Vec<RustWorker>) -> Result<BTreeMap<String, WorkerOptions>, Error> {
        let mut workers: BTreeMap<_, WorkerOptions> =
            self.pick_or("workers", None, &["posse['workers']"], BTreeMap::new())?;
        for RustWorker { entry, loggable_arguments } in rust_workers {
            let options = workers.entry(entry.worker_name.unwrap_or_default()).or_default();
            options.loggable_arguments.extend(loggable_arguments);
            options.rust = true;
        }
        Ok(workers)
    }

    fn queue_flows(&mut self) -> Result<BTreeMap<QueueName, Flow>, Error> {
        let flows: BTreeMap<String, Flow> = self.pick_or("queues", None, &["posse['queues']"], BTreeMap::new())?;
        Ok(flows.into_iter().map(|(name, flow)| (name.as_str().into(), flow)).collect())
    }

    fn size_limiter(&mut self) -> Result<SizeLimiter, Error> {
        let places = |name: &str| [format!("GITLAB_SIDEKIQ_{}", name.to_uppercase()), format!("posse['{name}']")];
        let mut bytes = |name, default: usize| {
            self.pick_or(name, None, &places(name).each_ref().map(String::as_str), default as u64)
                .map(|bytes| bytes as usize)
        };
        let usual = SizeLimiter::default();
        let threshold = bytes("size_limiter_compression_threshold_bytes", usual.threshold)?;
        let limit = bytes("size_limiter_limit_bytes", usual.limit)?;
        let mode = self.pick_or(
            "size_limiter_mode",
            None,
            &places("size_limiter_mode").each_ref().map(String::as_str),
            usual.mode,
        )?;
        Ok(SizeLimiter { mode, threshold, limit })
    }
}
