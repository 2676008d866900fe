//! Works out each setting from its sources.

use std::collections::HashMap;
use std::path::{self, Path, PathBuf};

use posse_catalog::{Catalog, Group, Router, Selection};

use crate::layers::{Layers, Origin, Source};
use crate::value::Setting;
use crate::{Address, App, AppFlags, Concurrency, DaemonFlags, Error, Flags, Format, Level, Redis, RedisFlags};
use crate::{Seconds, Settings};

/// The settings, with what `posse check` says about them.
#[derive(Debug)]
pub struct Resolved {
    pub settings: Settings,
    pub origins: Vec<Origin>,
    pub warnings: Vec<String>,
}

/// Resolves `flags` in the environment `variables`, reading the files that they name.
pub fn resolve(flags: Flags, variables: &HashMap<String, String>) -> Result<Resolved, Error> {
    let Flags { daemon, app: app_flags, redis: redis_flags } = flags;
    let mut layers = Layers { variables, origins: Vec::new(), warnings: Vec::new() };
    let l = &mut layers;

    let app = l.app(&app_flags)?;
    let router = Router { catalog: l.catalog(app_flags.catalog, app.as_ref())?, rules: Vec::new() };
    let groups = l.groups(&daemon, &router)?;
    let embedded_redis = l.pick("embedded_redis", redis_flags.embedded_redis.clone(), &["posse['embedded_redis']"])?;
    let embedded_redis = embedded_redis.filter(|_| redis_flags.redis_url.is_none()).map(|dir| absolute(&dir));
    let (redis, redis_is_firm) = l.redis(&redis_flags, embedded_redis.as_deref())?;
    let settings = Settings {
        environment: l.environment(app_flags.environment, &groups)?,
        concurrency: l.concurrency(&daemon)?,
        shutdown_timeout: l.pick("shutdown_timeout", daemon.timeout, &["sidekiq['shutdown_timeout']"])?.map(|t| t.0),
        boot_timeout: l.pick_or("boot_timeout", daemon.boot_timeout, &["posse['boot_timeout']"], Seconds::new(300))?.0,
        max_backoff: l.pick_or("interval", daemon.interval, &["sidekiq['interval']"], Seconds::new(5))?.0,
        pidfile: l.pick("pidfile", daemon.pidfile, &["posse['pidfile']"])?,
        lease: l.pick_or("lease", daemon.lease, &["posse['lease']"], Seconds::new(30))?.0,
        max_job_size: (l.pick_or("max_job_size", daemon.max_job_size, &["posse['max_job_size']"], 256)? as usize) << 20,
        log_format: l.pick_or(
            "log_format",
            daemon.log_format,
            &["posse['log_format']", "sidekiq['log_format']"],
            Format::Json,
        )?,
        log_level: l.pick_or(
            "log_level",
            daemon.log_level,
            &["GITLAB_LOG_LEVEL", "posse['log_level']"],
            Level::Info,
        )?,
        log_arguments: l.pick_or("log_arguments", None, &["SIDEKIQ_LOG_ARGUMENTS", "posse['log_arguments']"], true)?,
        app,
        router,
        groups,
        redis,
        redis_is_firm,
        embedded_redis,
    };
    l.require("lease", settings.lease.as_secs() >= 1, "must be at least 1 second")?;
    l.require("boot_timeout", !settings.boot_timeout.is_zero(), "must be above 0")?;
    l.require("max_job_size", (1 << 20..=512 << 20).contains(&settings.max_job_size), "must be from 1 to 512 MiB")?;
    Ok(Resolved { settings, origins: layers.origins, warnings: layers.warnings })
}

fn absolute(path: &Path) -> PathBuf {
    path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

impl Layers<'_> {
    fn app(&mut self, flags: &AppFlags) -> Result<Option<App>, Error> {
        let require = self.pick("require", flags.require.clone(), &["posse['require']"])?;
        let ruby = self.pick_or("ruby", flags.ruby.clone(), &["posse['ruby']"], "ruby".into())?;
        let here = || Path::new("config/application.rb").exists().then(|| ".".into());
        let Some(require) = require.or_else(here).map(|path| absolute(&path)) else { return Ok(None) };
        let beside = if require.is_dir() { Some(require.as_path()) } else { require.parent() };
        let gemfiles = beside.into_iter().chain([Path::new(".")]).map(|dir| absolute(&dir.join("Gemfile")));
        let named = self.variable("BUNDLE_GEMFILE").map(|path| absolute(path.as_ref()));
        let gemfile = named.into_iter().chain(gemfiles.filter(|path| path.exists())).next();
        Ok(Some(App { require, ruby, gemfile }))
    }

    /// sidekiq-cluster and Sidekiq rank the variables differently. Groups show which of them is being replaced.
    fn environment(&mut self, flag: Option<String>, groups: &[Group]) -> Result<String, Error> {
        let [first, second] = if groups.is_empty() { ["APP_ENV", "RAILS_ENV"] } else { ["RAILS_ENV", "APP_ENV"] };
        let places = [first, second, "RACK_ENV", "posse['environment']", "gitlab_rails['environment']"];
        self.pick_or("environment", flag, &places, "development".into())
    }

    fn catalog(&mut self, flag: Vec<PathBuf>, app: Option<&App>) -> Result<Catalog, Error> {
        let root = app.map_or(Path::new("."), |app| &app.require);
        let mut usual = Catalog::gitlab_files(root, |name| matches!(self.variable(name), Some("true" | "1")));
        if usual.is_empty() {
            usual.extend([root.join("all_queues.yml"), "all_queues.yml".into()].into_iter().find(|path| path.exists()));
        }
        let paths =
            self.pick_or("catalog", Some(flag).filter(|paths| !paths.is_empty()), &["posse['catalog']"], usual)?;
        Ok(Catalog::load(&paths)?)
    }

    fn groups(&mut self, flags: &DaemonFlags, router: &Router) -> Result<Vec<Group>, Error> {
        let typed = Some(flags.groups.clone()).filter(|groups| !groups.is_empty());
        let sources = self.pick("queue_groups", typed, &["sidekiq['queue_groups']"])?.unwrap_or_default();
        let selector = ["sidekiq['queue_selector']", "sidekiq['experimental_queue_selector']"];
        let selection = Selection {
            queue_selector: self.pick_or("queue_selector", flags.queue_selector.then_some(true), &selector, false)?,
            negate: self.pick_or("negate", flags.negate.then_some(true), &["sidekiq['negate']"], false)?,
        };
        let mut groups = Vec::new();
        for source in &sources {
            let group = selection.resolve(source, router, &mut self.warnings)?;
            if group.queues.is_empty() {
                self.warnings.push(format!("the group {source:?} selects no queue, so it gets no pool"));
            } else {
                groups.push(group);
            }
        }
        if groups.is_empty() && (selection.negate || !sources.is_empty()) {
            return Err(Error::Usage("No queues found, you must select at least one queue".into()));
        }
        Ok(groups)
    }

    fn concurrency(&mut self, flags: &DaemonFlags) -> Result<Concurrency, Error> {
        let fixed = self.pick("concurrency", flags.concurrency, &["sidekiq['concurrency']"])?;
        let max = self.pick("max_concurrency", flags.max_concurrency, &["sidekiq['max_concurrency']"])?;
        let min = self.pick("min_concurrency", flags.min_concurrency, &["sidekiq['min_concurrency']"])?;
        for (name, threads) in [("concurrency", fixed), ("min_concurrency", min)] {
            self.require(name, threads <= Some(Concurrency::MAX), "must be at most 10000")?;
        }
        let formula_is_typed = flags.concurrency.is_none() && flags.max_concurrency.or(flags.min_concurrency).is_some();
        Ok(match (fixed, max.or(min)) {
            (Some(threads @ 1..), _) if !formula_is_typed => Concurrency::Fixed(threads),
            (_, None) => Concurrency::Unset,
            _ => Concurrency::PerQueue { min: min.unwrap_or(0), max: max.unwrap_or(Concurrency::DEFAULT) },
        })
    }

    /// The Redis to use, and whether it is firm.
    fn redis(&mut self, flags: &RedisFlags, embedded: Option<&Path>) -> Result<(Redis, bool), Error> {
        let typed = flags.redis_url.as_deref().map(Redis::from_url).transpose();
        let typed = typed.map_err(|cause| Error::at("--redis-url", cause))?;
        let embedded = embedded.map(|dir| Redis::at(Address::Unix(dir.join("redis.sock"))));
        let provider = self.variable("REDIS_PROVIDER").unwrap_or("REDIS_URL").to_owned();
        if provider.contains(':') {
            return Err(Error::at("$REDIS_PROVIDER", "it must name the variable that holds the URL, not be the URL"));
        }
        let found = self.find(typed.or(embedded), &[&provider, "REDIS_URL", "posse['redis_url']"])?;
        let (redis, source) = found.unwrap_or((Redis::default(), Source::Default));
        self.record("redis", redis.show(), &source);
        Ok((redis, !matches!(source, Source::Variable(_) | Source::Default)))
    }
}
