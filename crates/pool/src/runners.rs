//! A pool's runner processes. The engine says when each starts and ends.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use posse_config::{Redis, Settings};
use posse_engine::Sample;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Runner, process};

use crate::plan::Plan;

pub(crate) struct Runners {
    launcher: Launcher,
    plan: Arc<Plan>,
    identity: Identity,
    /// What a native runner is told.
    settings: Settings,
    living: BTreeMap<RunnerId, Runner>,
    ruby: BTreeSet<RunnerId>,
}

impl Runners {
    pub fn new(launcher: Launcher, plan: Arc<Plan>, identity: Identity) -> Self {
        Self {
            launcher,
            settings: plan.settings.clone(),
            plan,
            identity,
            living: BTreeMap::new(),
            ruby: BTreeSet::new(),
        }
    }

    /// Jobs in Rust must push to the Redis that the app chose.
    pub fn use_redis(&mut self, redis: &Redis) {
        self.settings.shards.insert(self.settings.shard.clone(), redis.clone());
    }

    /// Later runners may do without the ports that the first did without.
    pub fn excuse_ports(&mut self, busy_ports: Vec<String>) {
        self.plan = Arc::new(Plan { busy_ports, ..Plan::clone(&self.plan) });
    }

    pub fn launch(&mut self, id: RunnerId, kind: Kind) -> io::Result<()> {
        let has_predecessor = match id {
            RunnerId::FIRST => self.plan.has_predecessor,
            _ => !self.ruby.is_empty(),
        };
        let boot = |app| Order::Boot(self.plan.boot(app, &self.identity, has_predecessor));
        let runner = match (self.settings.app.as_ref().filter(|_| kind == Kind::Ruby), &self.plan.mold) {
            (Some(app), Some(mold)) => self.launcher.forked(id, mold, &boot(app)),
            (Some(app), None) => self.launcher.ruby(id, app, &boot(app)),
            (None, _) => self.launcher.native(id, &Order::Native(Box::new(self.settings.clone()))),
        }?;
        self.living.insert(id, runner);
        self.ruby.extend((kind == Kind::Ruby).then_some(id));
        Ok(())
    }

    pub fn with(&mut self, id: RunnerId, act: impl FnOnce(&mut Runner)) {
        if let Some(runner) = self.living.get_mut(&id) {
            act(runner);
        }
    }

    pub fn pid(&self, id: RunnerId) -> Option<u32> {
        self.living.get(&id).map(|runner| runner.pid)
    }

    /// Whether its pid is the one that the heartbeat gives: a Ruby runner's, if the pool has any.
    pub fn is_shown(&self, id: RunnerId) -> bool {
        self.ruby.contains(&id) || self.settings.app.is_none()
    }

    pub fn forget(&mut self, id: RunnerId) {
        self.living.remove(&id);
        self.ruby.remove(&id);
        self.launcher.forget(id);
    }

    pub fn flush(&mut self) {
        self.living.values_mut().for_each(Runner::flush);
    }

    pub fn sample(&self) -> Vec<(RunnerId, Sample)> {
        let sample =
            |pid| Sample { resident_bytes: process::resident_bytes(pid), is_stopped: process::is_stopped(pid) };
        self.living.values().map(|runner| (runner.id, sample(runner.pid))).collect()
    }

    pub fn cpu_times(&self) -> impl Iterator<Item = (RunnerId, Duration)> {
        self.living.values().filter_map(|runner| Some((runner.id, process::cpu_time(runner.pid)?)))
    }

    pub fn resident_bytes(&self) -> u64 {
        self.living.values().map(|runner| process::resident_bytes(runner.pid)).sum()
    }
}
