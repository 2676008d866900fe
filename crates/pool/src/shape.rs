//! What a pool works with, once the operator's settings and the app's own have been put together.

use std::{collections::BTreeMap, ffi::OsString, time::Duration};

use posse_catalog::{Group, QueueName};
use posse_config::{App, Concurrency, Redis, RedisOptions, Settings};
use posse_job::{Timestamp, retry::Policy};
use posse_runner::protocol::{Boot, Booted, JobClass, Scheduled};
use posse_store::{DeadLimits, Identity};
use serde_json::{Map, Value, json};

use crate::control::Plan;

pub(crate) struct Shape {
    /// Each with its weight. With no weight above 0, the order is strict.
    pub queues: Vec<(QueueName, u32)>,
    pub concurrency: usize,
    pub shutdown_timeout: Duration,
    pub redis: Redis,
    pub policy: Policy,
    pub dead_limits: DeadLimits,
    pub other_capsules: Vec<String>,
    pub scheduled_classes: BTreeMap<String, JobClass>,
    tag: String,
    labels: Vec<String>,
}

impl Plan {
    pub fn group(&self) -> Option<&Group> {
        self.settings.groups.get(self.number)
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
        let settings = &self.settings;
        let timeout = settings.shutdown_timeout.or(self.group().map(|_| Settings::DEFAULT_TIMEOUT));
        let mut arguments = Vec::from_iter(self.concurrency().map(|threads| format!("-c{threads}")));
        arguments.push(format!("-e{}", settings.environment));
        arguments.extend(timeout.map(|timeout| format!("-t{}", timeout.as_secs_f64().ceil().max(1.0))));
        arguments.extend(self.group().map(|group| format!("-g{}", group.tag())));
        arguments.push(format!("-r{}", require.display()));
        arguments.extend(
            self.group().iter().flat_map(|group| group.weights()).map(|(queue, weight)| format!("-q{queue},{weight}")),
        );
        arguments.extend(settings.sidekiq_arguments.iter().cloned());
        arguments
    }

    pub(crate) fn boot(&self, app: &App, identity: &Identity) -> Box<Boot> {
        let settings = &self.settings;
        let scheduled = |job: &posse_config::Recurring| Scheduled {
            name: job.name.clone(),
            class: job.class.clone(),
            args: job.args.clone(),
            is_native: settings.workers.get(&job.class).is_some_and(|options| options.is_native()),
        };
        Box::new(Boot {
            schedule: settings.schedule.iter().map(scheduled).collect(),
            arguments: self.sidekiq_arguments(&app.require),
            fallback_queues: if self.group().is_some() { Vec::new() } else { settings.router.known_queues() },
            fallback_concurrency: Concurrency::DEFAULT,
            number: self.number,
            capsule: self.capsule.clone(),
            redis: settings.redis_is_firm.then(|| settings.redis.clone()),
            identity: identity.clone(),
            log_level: settings.log_level,
            ignored_gems: settings.ignored_gems.clone(),
            serves_health: settings.health.is_some(),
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

impl Shape {
    pub fn new(plan: &Plan, app: Booted) -> Result<Self, String> {
        let settings = &plan.settings;
        let mut other_capsules = app.capsules;
        let (queues, concurrency, app_timeout) = match plan.group() {
            Some(group) => {
                for capsule in other_capsules.drain(..).filter(|_| plan.number == 0) {
                    tracing::warn!("the app's capsule {capsule:?} gets no pool, because queue groups were given");
                }
                (group.weights(), plan.concurrency().unwrap_or_default() as usize, None)
            }
            None if settings.app.is_none() => {
                let queues = settings.router.known_queues().into_iter().map(|queue| (queue, 1)).collect();
                (queues, plan.concurrency().unwrap_or(Concurrency::DEFAULT) as usize, None)
            }
            None => (
                app.queues,
                app.concurrency,
                app.timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds.min(1e9)).ok()),
            ),
        };
        if queues.is_empty() || !(1..=Concurrency::MAX as usize).contains(&concurrency) {
            return Err(format!("the app's Sidekiq settings give {} queues and {concurrency} threads", queues.len()));
        }
        Ok(Self {
            queues,
            concurrency,
            shutdown_timeout: settings.shutdown_timeout.or(app_timeout).unwrap_or(Settings::DEFAULT_TIMEOUT),
            redis: choose_redis(settings, app.redis)?,
            policy: app.policy,
            dead_limits: app.dead_limits,
            other_capsules,
            scheduled_classes: app.scheduled_classes,
            tag: app.tag,
            labels: app.labels,
        })
    }

    /// The pool's `info` for the Busy page, with the keys of every Sidekiq version.
    pub fn info(&self, identity: &Identity, hostname: &str, Plan { capsule, settings, .. }: &Plan) -> String {
        let limits = settings.workers.iter().map(|(class, options)| (class, options.limits()));
        let limits: BTreeMap<_, _> = limits.filter(|(_, limits)| !limits.is_none()).collect();
        let weights: Map<_, _> = self.queues.iter().map(|(queue, weight)| (queue.to_string(), json!(weight))).collect();
        let mode = match self.queues.iter().map(|(_, weight)| *weight).max() {
            None | Some(0) => "strict",
            Some(1) => "random",
            Some(_) => "weighted",
        };
        json!({
            "hostname": hostname,
            "pid": std::process::id(),
            "started_at": Timestamp::now().as_secs_f64(),
            "identity": identity,
            "tag": self.tag,
            "labels": self.labels.iter().map(String::as_str).chain(["posse"]).collect::<Vec<_>>(),
            "concurrency": self.concurrency,
            "queues": weights.keys().collect::<Vec<_>>(),
            "weights": [&weights],
            "capsules": { capsule: { "concurrency": self.concurrency, "mode": mode, "weights": &weights } },
            "version": self.policy.sidekiq.map(|part| part.to_string()).join("."),
            "embedded": false,
            "posse_limits": limits,
        })
        .to_string()
    }
}

/// The pool must work on the Redis that the app pushes to.
fn choose_redis(settings: &Settings, options: Option<Value>) -> Result<Redis, String> {
    let Some(options) = options else { return Ok(settings.redis.clone()) };
    let options: RedisOptions = serde_json::from_value(options).or(Err("the app's Redis options cannot be read"))?;
    let theirs = Redis::try_from(options).map_err(|cause| format!("in the app's Sidekiq settings, {cause}"))?;
    match &settings.redis {
        _ if !settings.redis_is_firm => Ok(theirs),
        ours if !ours.is_same_database(&theirs) => Err(format!(
            "Posse was told to use {ours}, but the app points Sidekiq at {theirs}, so the jobs that it pushes would \
             never be seen. Make them agree, or give Posse no Redis and it will follow the app"
        )),
        ours => Ok(Redis {
            username: ours.username.clone().or(theirs.username),
            password: ours.password.clone().or(theirs.password),
            tls: ours.tls.clone().filter(|tls| *tls != Default::default()).or(theirs.tls),
            ..ours.clone()
        }),
    }
}
