//! What a pool works with, once the operator's settings and the app's own have been put together.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use posse_catalog::Group;
use posse_config::{Concurrency, Redis, RedisOptions, Settings};
use posse_job::TimeUnit;
use posse_job::retry::Policy;
use posse_job::suspect::LIMIT_KEY;
use posse_protocol::hosted::{Capsule, Hosted, JobClass};
use posse_protocol::plan::Plan;
use serde_json::Value;

use crate::config::Config;

#[derive(Debug)]
pub struct Setup {
    pub capsules: Vec<Capsule>,
    pub shutdown_timeout: Duration,
    pub app: Hosted,
    /// The Redis that the app pushes to, and how times are written there.
    pub redis: Redis,
    pub time_unit: TimeUnit,
    /// The ports and locks that the app has.
    pub claims: Vec<String>,
}

impl Setup {
    /// `app` is from after the start-up hooks.
    pub(super) fn new(
        plan: &Plan,
        app: Hosted,
        redis: Redis,
        time_unit: TimeUnit,
        claims: Vec<String>,
    ) -> Result<Self, String> {
        let capsules = Self::capsules(plan, &app);
        let threads = |capsule: &Capsule| (1..=Concurrency::MAX as usize).contains(&capsule.concurrency);
        if capsules.is_empty() || !capsules.iter().all(threads) {
            let queues: usize = capsules.iter().map(|capsule| capsule.queues.len()).sum();
            let threads: usize = capsules.iter().map(|capsule| capsule.concurrency).sum();
            return Err(format!("the app's Sidekiq settings give {queues} queues and {threads} threads"));
        }
        let app_timeout = app.shutdown_timeout().filter(|_| plan.group().is_none());
        let shutdown_timeout = plan.settings.shutdown_timeout.or(app_timeout).unwrap_or(Settings::DEFAULT_TIMEOUT);
        Ok(Self { capsules, shutdown_timeout, app, redis, time_unit, claims })
    }

    /// As under Sidekiq the app has the last word, except that no queue of the pool's group is left out.
    pub(crate) fn capsules(plan: &Plan, app: &Hosted) -> Vec<Capsule> {
        let named = plan.group().map(Group::weights);
        if plan.settings.app.is_none() {
            let known = || plan.settings.router.known_queues().into_iter().map(|queue| (queue, 1)).collect();
            let concurrency = plan.concurrency().unwrap_or(Concurrency::DEFAULT) as usize;
            return vec![Capsule { name: Capsule::DEFAULT.into(), queues: named.unwrap_or_else(known), concurrency }];
        }
        let mut capsules = app.capsules.clone();
        let worked: BTreeSet<_> =
            app.capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue).collect();
        if let Some(first) = capsules.first_mut() {
            let is_strict = first.queues.iter().all(|(_, weight)| *weight == 0);
            let missing = named.into_iter().flatten().filter(|(queue, _)| !worked.contains(queue));
            first.queues.extend(missing.map(|(queue, weight)| (queue, if is_strict { 0 } else { weight })));
        }
        capsules
    }

    pub fn concurrency(&self) -> usize {
        self.capsules.iter().map(|capsule| capsule.concurrency).sum()
    }

    pub fn sidekiq_version(&self) -> String {
        self.app.policy.sidekiq.map(|part| part.to_string()).join(".")
    }

    /// What in the app does not work as it would under Sidekiq.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.app.ignored_patches.iter().chain(&self.app.warnings)
    }

    pub(crate) fn config(&self, settings: Arc<Settings>, byte_budget: usize) -> Config {
        let crash_limit =
            |(name, class): (&String, &JobClass)| Some((name.clone(), class.options.get(LIMIT_KEY)?.as_i64()?));
        Config {
            capsules: self.capsules.clone(),
            shutdown_timeout: self.shutdown_timeout,
            policy: Policy { time_unit: self.time_unit, ..self.app.policy },
            crash_limits: self.app.classes.iter().filter_map(crash_limit).collect(),
            kinds: Config::kinds_for(&settings),
            gems: self.app.gems.clone(),
            interests: self.app.interests,
            byte_budget,
            settings,
        }
    }
}

/// The pool must work on the Redis that the app pushes to.
pub fn choose_redis(settings: &Settings, options: Option<Value>) -> Result<Redis, String> {
    let Some(options) = options else { return Ok(settings.redis.clone()) };
    let options: RedisOptions = serde_json::from_value(options).or(Err("the app's Redis options cannot be read"))?;
    let theirs = Redis::try_from(options).map_err(|cause| format!("in the app's Sidekiq settings, {cause}"))?;
    match &settings.redis {
        _ if !settings.redis_is_firm => Ok(theirs),
        ours if !ours.is_same_database(&theirs) => Err(format!(
            "Posse was told to use {ours}, but the app points Sidekiq at {theirs}, so the jobs that it pushes would \
             never be seen. Make them agree, or give Posse no Redis and it will follow the app"
        )),
        ours => Ok(ours.clone().completed_by(&theirs)),
    }
}
