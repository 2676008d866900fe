//! What one pool is to do, and what follows from that for its runners.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

use posse_catalog::{Group, QueueName};
use posse_config::{App, Concurrency, Replace, Settings};
use posse_protocol::Identity;
use posse_protocol::runner::{Boot, Scheduled, Terminal};
use serde::{Deserialize, Serialize};

/// Up to this many queues that no class is routed to are listed like any others.
const MAX_IDLE_QUEUES: usize = 50;

/// The first thing that a pool is told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub settings: Settings,
    /// `SIDEKIQ_WORKER_ID`. Pools take the groups in turn, so a pool keeps its group when `processes` changes.
    pub number: usize,
    /// Where the daemon was when it made the plan. A link that led there may since lead to another release.
    pub directory: PathBuf,
    pub terminal: Option<Terminal>,
    /// Whether the pool that it replaces still lives.
    pub has_predecessor: bool,
    /// The errors of the ports that were taken already when that pool's app loaded.
    pub busy_ports: Vec<String>,
    /// Under `--preload`, the name of the socket where runners are forked.
    pub mold: Option<String>,
    /// Whether this process is to keep that mold, rather than work jobs.
    pub keeps_mold: bool,
}

impl Plan {
    /// The pools that the settings call for.
    pub fn all(settings: &Settings) -> Vec<Self> {
        let mold =
            (settings.preload && settings.app.is_some()).then(|| format!("posse-mold-{}", posse_job::Jid::random()));
        let plan = |number| Self {
            settings: settings.clone(),
            number,
            directory: std::env::current_dir().unwrap_or_default(),
            terminal: None,
            has_predecessor: false,
            busy_ports: Vec::new(),
            mold: mold.clone(),
            keeps_mold: false,
        };
        (0..settings.groups.len().max(1) * settings.processes).map(plan).collect()
    }

    /// The app can be given only one password, so Redis is asked which its URL means.
    pub(crate) async fn settle_password(&mut self) {
        let Settings { redis, redis_is_firm, .. } = &mut self.settings;
        if *redis_is_firm
            && redis.other_password.is_some()
            && let Ok(settled) = posse_store::Store::new(redis.clone()).settle_password().await
        {
            *redis = settled;
        }
    }

    pub fn group(&self) -> Option<&Group> {
        self.settings.groups.get(self.number % self.settings.groups.len().max(1))
    }

    /// The threads to run, unless that is left to the app.
    pub fn concurrency(&self) -> Option<u32> {
        match (self.group(), self.settings.concurrency) {
            (Some(group), concurrency) => Some(concurrency.threads(group.queues.len())),
            (None, Concurrency::Unset) => None,
            (None, concurrency) => Some(concurrency.threads(self.settings.router.known_queues().len())),
        }
    }

    /// The arguments that sidekiq-cluster would give Sidekiq. What they leave out is for the app to say.
    pub fn sidekiq_arguments(&self, require: &std::path::Path) -> Vec<String> {
        self.arguments_for(self.group(), require)
    }

    fn arguments_for(&self, group: Option<&Group>, require: &std::path::Path) -> Vec<String> {
        let settings = &self.settings;
        let timeout = settings.shutdown_timeout.or(self.group().map(|_| Settings::DEFAULT_TIMEOUT));
        let mut arguments = Vec::from_iter(self.concurrency().map(|threads| format!("-c{threads}")));
        arguments.push(format!("-e{}", settings.environment));
        arguments.extend(timeout.map(|timeout| format!("-t{}", timeout.as_secs_f64().ceil().max(1.0))));
        arguments.extend(group.map(|group| format!("-g{}", group.tag())));
        arguments.push(format!("-r{}", require.display()));
        arguments.extend(
            group.iter().flat_map(|group| group.weights()).map(|(queue, weight)| format!("-q{queue},{weight}")),
        );
        arguments.extend(settings.sidekiq_arguments.iter().cloned());
        arguments
    }

    /// The group as the app is told of it. The pool works the unlisted queues all the same, unless Sidekiq fetches.
    fn listed_group(&self) -> Option<Group> {
        let mut group = self.group()?.clone();
        let idle = unlisted(&self.settings, group.queues.iter());
        if !self.settings.stock_sidekiq && group.queues.iter().any(|queue| !idle.contains(queue)) {
            group.queues.retain(|queue| !idle.contains(queue));
        }
        Some(group)
    }

    pub(crate) fn boot(&self, app: &App, identity: &Identity, has_predecessor: bool) -> Box<Boot> {
        let settings = &self.settings;
        let scheduled = |job: &posse_config::Recurring| Scheduled {
            name: job.name.clone(),
            class: job.class.clone(),
            args: job.args.clone(),
            is_native: settings.workers.get(&job.class).is_some_and(|options| options.is_native()),
            follows_host_zone: job.cron.follows_host_zone(),
        };
        let mut arguments = self.arguments_for(self.listed_group().as_ref(), &app.require);
        arguments.retain(|argument| !(app.is_implied && argument.starts_with("-r")));
        Box::new(Boot {
            schedule: settings.schedule.iter().map(scheduled).collect(),
            arguments,
            fallback_queues: if self.group().is_some() { Vec::new() } else { settings.router.known_queues() },
            fallback_concurrency: Concurrency::DEFAULT,
            thread_bounds: settings.concurrency.least().zip(self.concurrency()),
            number: self.number,
            redis: settings.redis_is_firm.then(|| settings.redis.clone()),
            identity: identity.clone(),
            log_level: settings.log_level,
            ignored_gems: settings.ignored_gems.clone(),
            serves_health: settings.health.is_some(),
            has_predecessor: has_predecessor && settings.replace == Replace::Auto,
            busy_ports: self.busy_ports.clone(),
            has_limits: settings.workers.values().any(|options| !options.flow.is_free())
                || settings.flows().any(|flow| flow.fair_by.is_some()),
            is_stock: settings.stock_sidekiq,
            logs_jobs: settings.log_jobs,
            takes_shortcut: settings.shortcut,
            terminal: self.terminal.clone(),
        })
    }

    /// What a runner finds in its environment.
    pub(crate) fn variables(&self) -> Vec<(String, OsString)> {
        let mut variables =
            vec![("SIDEKIQ_WORKER_ID", self.number.to_string()), ("ENABLE_SIDEKIQ_CLUSTER", "1".into())];
        // GitLab's own killer reads the same variables, and would cut short the jobs that we let finish.
        if self.settings.memory_limit.is_some() {
            variables.push(("GITLAB_MEMORY_WATCHDOG_ENABLED", "false".into()));
        }
        if self.settings.shard != Settings::MAIN_SHARD {
            variables.push(("SIDEKIQ_SHARD_NAME", self.settings.shard.clone()));
        }
        // Initializers often fall back to localhost without it. One that is set may serve the app's cache, and stays.
        if let Some(url) =
            self.settings.redis.url().filter(|_| self.settings.redis_is_firm && std::env::var_os("REDIS_URL").is_none())
        {
            variables.push(("REDIS_URL", url.expose().to_owned()));
        }
        let missing = self.settings.variables.iter().filter(|(name, _)| std::env::var_os(name).is_none());
        let missing = missing.map(|(name, value)| (name.as_str(), value.expose().to_owned()));
        missing.chain(variables).map(|(name, value)| (name.to_owned(), value.into())).collect()
    }
}

/// Those of `queues` that are worked but not listed. `*` covers a queue for every class, in case routing has changed,
/// and listing those would make each heartbeat, and each reader of it, far slower.
pub(crate) fn unlisted<'a>(settings: &Settings, queues: impl Iterator<Item = &'a QueueName>) -> BTreeSet<QueueName> {
    let (destinations, known) = (settings.router.destinations(), BTreeSet::from_iter(settings.router.known_queues()));
    let idle: BTreeSet<_> =
        queues.filter(|queue| known.contains(*queue) && !destinations.contains(*queue)).cloned().collect();
    if idle.len() > MAX_IDLE_QUEUES { idle } else { BTreeSet::new() }
}
