//! What one pool is to do, and what follows from that for its runners.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use posse_catalog::{Group, QueueName};
use posse_config::{App, Concurrency, Replace, Settings};
use serde::{Deserialize, Serialize};

use crate::ids::Identity;
use crate::runner::{Boot, Scheduled, Terminal};

/// Up to this many queues that no class is routed to are listed like any others.
const MAX_IDLE_QUEUES: usize = 50;

/// The first thing that a pool is told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub settings: Arc<Settings>,
    pub role: Role,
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
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Work,
    /// It keeps the plan's mold, from which other pools fork their runners.
    KeepMold,
    /// It keeps a plain Sidekiq, for `--stock-sidekiq`.
    KeepStock,
}

impl Plan {
    /// The pools that the settings call for. `mold` is the name that their mold is to have, if they need one.
    pub fn all(settings: &Arc<Settings>, directory: &Path, mold: &str) -> Vec<Self> {
        let plan = |number| Self {
            settings: settings.clone(),
            role: if settings.stock_sidekiq { Role::KeepStock } else { Role::Work },
            number,
            directory: directory.to_owned(),
            terminal: None,
            has_predecessor: false,
            busy_ports: Vec::new(),
            mold: (settings.preload && settings.app.is_some()).then(|| mold.to_owned()),
        };
        (0..settings.groups.len().max(1) * settings.processes).map(plan).collect()
    }

    /// The plan of the mold that these pools need, if they need one.
    pub fn of_mold(pools: &[Self]) -> Option<Self> {
        // The app sizes its connection pools as it loads, so it loads as the pool with the most threads.
        let largest = pools.iter().min_by_key(|plan| std::cmp::Reverse(plan.concurrency()))?;
        largest.mold.is_some().then(|| Self { role: Role::KeepMold, ..largest.clone() })
    }

    /// How the pool is named in the log and in `ps`.
    pub fn title(&self) -> String {
        if self.role == Role::KeepMold {
            return "keeper of the preloaded app".into();
        }
        let queues = self.group().map_or("default", |group| &group.source);
        format!("{} ({queues:.100})", self.number)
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
    pub fn sidekiq_arguments(&self, require: &Path) -> Vec<String> {
        self.arguments_for(self.group(), require)
    }

    fn arguments_for(&self, group: Option<&Group>, require: &Path) -> Vec<String> {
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

    pub fn boot(&self, app: &App, identity: &Identity, has_predecessor: bool) -> Box<Boot> {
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
}

/// Those of `queues` that are worked but not listed. `*` covers a queue for every class, in case routing has changed,
/// and listing those would make each heartbeat, and each reader of it, far slower.
pub fn unlisted<'a>(settings: &Settings, queues: impl Iterator<Item = &'a QueueName>) -> BTreeSet<QueueName> {
    let (destinations, known) = (settings.router.destinations(), BTreeSet::from_iter(settings.router.known_queues()));
    let idle: BTreeSet<_> =
        queues.filter(|queue| known.contains(*queue) && !destinations.contains(*queue)).cloned().collect();
    if idle.len() > MAX_IDLE_QUEUES { idle } else { BTreeSet::new() }
}
