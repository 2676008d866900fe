//! What a pool works with, once the operator's settings and the app's own have been put together.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use posse_catalog::QueueName;
use posse_config::{Concurrency, Redis, RedisOptions, Settings};
use posse_engine::{Capsule, Config};
use posse_job::Timestamp;
use posse_job::retry::{Failure, Policy};
use posse_protocol::runner::{Booted, JobClass};
use posse_protocol::{DeadLimits, Identity};
use serde_json::{Map, Value, json};

use crate::plan::Plan;

pub(crate) struct Setup {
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

impl Setup {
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

    pub fn for_engine(&self, settings: &Settings) -> Config {
        Config {
            settings: Arc::new(settings.clone()),
            capsules: vec![Capsule { queues: self.queues.clone(), concurrency: self.concurrency }],
            shutdown_timeout: self.shutdown_timeout,
            policy: self.policy,
            kinds: Config::kinds_for(settings),
        }
    }

    /// The pool's `info` for the Busy page, with the keys of every Sidekiq version.
    pub fn info(&self, identity: &Identity, Plan { capsule, settings, .. }: &Plan) -> String {
        let limits = settings.workers.iter().map(|(class, options)| (class, options.limits()));
        let limits: BTreeMap<_, _> = limits.filter(|(_, limits)| !limits.is_none()).collect();
        let weights: Map<_, _> = self.queues.iter().map(|(queue, weight)| (queue.to_string(), json!(weight))).collect();
        let mode = match self.queues.iter().map(|(_, weight)| *weight).max() {
            None | Some(0) => "strict",
            Some(1) => "random",
            Some(_) => "weighted",
        };
        json!({
            "hostname": identity.hostname(),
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

/// Why a pool cannot start.
pub(crate) fn refusal(cause: impl std::fmt::Display) -> Failure {
    Failure::new("Posse::StartError", cause)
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
