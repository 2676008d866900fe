//! A pool's runner processes. The engine says when each starts and ends.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use posse_config::{Redis, Settings};
use posse_engine::Sample;
use posse_engine::boot::refusal;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::runner::{Event, Kind, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Report, Runner, process, session};
use tokio::sync::mpsc;

use crate::plan;

pub(crate) struct Runners {
    /// The pool's.
    pub identity: Identity,
    launcher: Launcher,
    plan: Plan,
    /// What a native runner is told.
    settings: Settings,
    living: BTreeMap<RunnerId, Runner>,
    ruby: BTreeSet<RunnerId>,
}

impl Runners {
    /// `tether` stays open until all that the runners have started is gone.
    pub fn new(plan: &Plan, tether: OwnedFd) -> io::Result<(Self, mpsc::Receiver<Report>)> {
        let (launcher, reports) = Launcher::new(plan::variables(plan), tether)?;
        let runners = Self {
            identity: plan::new_identity(),
            launcher,
            plan: plan.clone(),
            settings: Settings::clone(&plan.settings),
            living: BTreeMap::new(),
            ruby: BTreeSet::new(),
        };
        Ok((runners, reports))
    }

    /// Jobs in Rust must push to the Redis that the app chose.
    pub fn use_redis(&mut self, redis: &Redis) {
        self.settings.shards.insert(self.settings.shard.clone(), redis.clone());
    }

    /// Later runners may do without the ports that the first did without.
    pub fn excuse_ports(&mut self, busy_ports: Vec<String>) {
        self.plan.busy_ports = busy_ports;
    }

    /// The error is what the engine is to hear from a runner that could not be started.
    pub fn launch(&mut self, id: RunnerId, kind: Kind) -> Result<(), Vec<Event>> {
        let runner = self.spawn(id, kind).map_err(|error| {
            let end = Event::Exited(format!("a failure to start: {error}"));
            // A later runner's failure is logged with its end. The first one's is the pool's.
            if id == RunnerId::FIRST { vec![Event::Refused(refusal(error)), end] } else { vec![end] }
        })?;
        session::mark(runner.pid, &self.identity);
        self.living.insert(id, runner);
        self.ruby.extend((kind == Kind::Ruby).then_some(id));
        Ok(())
    }

    fn spawn(&mut self, id: RunnerId, kind: Kind) -> io::Result<Runner> {
        let Some(app) = self.settings.app.as_ref().filter(|_| kind == Kind::Ruby) else {
            return self.launcher.native(id, &Order::Native(Box::new(self.settings.clone())));
        };
        let boot = match (self.plan.role, id) {
            (Role::Work, RunnerId::FIRST) => self.plan.boot(app, &self.identity, self.plan.has_predecessor),
            (Role::Work, _) => self.plan.boot(app, &self.identity, !self.ruby.is_empty()),
            // A mold is no Sidekiq process, and a plain Sidekiq chooses its own identity.
            (Role::KeepMold | Role::KeepStock, _) => self.plan.boot(app, &Identity::from(""), false),
        };
        match (self.plan.role, self.plan.mold.clone()) {
            (Role::KeepStock, _) => self.launcher.ruby(id, app, &Order::Stock(boot)),
            (Role::KeepMold, Some(name)) => self.launcher.ruby(id, app, &Order::Mold { boot, name }),
            (Role::Work, Some(mold)) => self.launcher.forked(id, &mold, &Order::Boot(boot)),
            (_, None) => self.launcher.ruby(id, app, &Order::Boot(boot)),
        }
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

    /// The pid of the newest runner that [is shown](Self::is_shown).
    pub fn newest_shown(&self) -> Option<u32> {
        self.living.values().rfind(|runner| self.is_shown(runner.id)).map(|runner| runner.pid)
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
