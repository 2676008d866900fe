//! The event loop: a storm, a calm in which all work must end, and a stop that must leave nothing behind.
//!
//! - Each `host` has a `daemon`, the driver round a supervisor's core. Each `pool` is the driver round an engine, with
//!   its `runners` and its `chores`. `network` is the way to Redis.
//! - `faults` is what each mishap does, and `incidents` what deploys and signals do.
//! - `notes` checks what engines do and say, `promises` what supervisors do, `progress` what must happen in time, and
//!   `figures` what operators are told.

mod chores;
mod daemon;
mod faults;
mod figures;
mod host;
mod incidents;
mod network;
mod notes;
mod pool;
mod progress;
mod promises;
mod runners;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use posse_config::Settings;
use posse_engine::Input;
use posse_protocol::{Moment, Now, RunnerId, StoreError};
use posse_store::Reply;
use posse_supervisor_core::{Input as SupervisorInput, Request};

use crate::batches::Plan;
use crate::hosting::Incident;
use crate::ledger::{Ledger, PoolId};
use crate::redis::{Scripts, Server};
use crate::scenario::{Happening, Scenario};
use crate::state::{Caller, DaemonId, Host, Network, Pool};
use crate::time::{Agenda, START, seconds, skewed};

/// No scenario has so much work that it needs longer than this after its storm.
const PATIENCE: Duration = Duration::from_secs(12 * 3600);
/// From one process to another on the same host.
const HOP: Duration = Duration::from_micros(30);

/// What a task does to the world when it has finished.
pub type Finish = Box<dyn FnOnce(&mut World<'_>)>;

pub struct Task {
    caller: Caller,
    future: Pin<Box<dyn Future<Output = Finish>>>,
}

/// A command on its way. With no task, its sender has given up on it.
pub struct Packet {
    task: Option<Box<Task>>,
    connection: (u64, u64),
    tracker: Option<u64>,
    command: &'static str,
    words: Vec<Bytes>,
}

pub enum Event {
    Second,
    Happening(Happening),
    Act(Finish),
    Incident(usize, Incident),
    DaemonTick(DaemonId),
    Daemon(DaemonId, SupervisorInput),
    Tick(PoolId),
    Input(PoolId, Input),
    Runner(PoolId, RunnerId),
    Report(PoolId, RunnerId),
    RunnerGone(PoolId, RunnerId, String),
    Packet(Packet),
    /// With the number of times that Redis had restarted when it was sent.
    Answer(Box<Task>, Result<Result<Reply, String>, StoreError>, u64),
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Print every input and effect.
    pub is_verbose: bool,
    /// Keep what is done to Redis.
    pub is_traced: bool,
}

pub struct World<'a> {
    pub scenario: Scenario,
    pub random: Rng,
    pub clock: Rc<Cell<Moment>>,
    pub agenda: Agenda<Event>,
    pub server: Server<'a>,
    pub network: Network,
    pub fleet: Vec<Host>,
    pub pools: BTreeMap<PoolId, Pool>,
    pub last_pool: PoolId,
    daemons_started: u64,
    /// How often the flows in the settings have changed.
    revision: u64,
    pub ledger: Ledger,
    /// The batches that Redis has confirmed, each with when it was sent and answered.
    batches: Vec<(Plan, Range<Moment>)>,
    /// When the last fault is over.
    pub calm_at: Moment,
    is_verbose: bool,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, defaults: &Settings, scripts: &'a mut Scripts, options: Options) -> Self {
        let mut random = Rng::with_seed(seed);
        Self::of(Scenario::new(random.fork(), defaults), random, scripts, options)
    }

    pub fn of(scenario: Scenario, mut random: Rng, scripts: &'a mut Scripts, options: Options) -> Self {
        let threads = scenario.config.capsules.iter().map(|capsule| capsule.concurrency).sum();
        let mut ledger = Ledger::new(scenario.config.settings.clone(), threads, scenario.skew);
        ledger.is_throttled_late = scenario.config.gems.throttled.as_ref().is_some_and(Vec::is_empty);
        let host = |_| Host {
            skew: scenario.skew.as_secs_f64() * (2.0 * random.f64() - 1.0),
            processes: scenario.hosting.processes,
            ..Host::default()
        };
        Self {
            fleet: (0..scenario.hosts).map(host).collect(),
            random,
            clock: Rc::new(Cell::new(START)),
            agenda: Agenda::new(),
            server: Server::new(scripts, options.is_traced),
            network: Network::default(),
            pools: BTreeMap::new(),
            last_pool: PoolId(0),
            daemons_started: 0,
            revision: 0,
            ledger,
            batches: Vec::new(),
            calm_at: START + scenario.boot + scenario.storm,
            scenario,
            is_verbose: options.is_verbose,
        }
    }

    pub fn now(&self) -> Moment {
        self.clock.get()
    }

    /// The clocks as this host reads them.
    pub fn clocks_of(&self, host: usize) -> Now {
        skewed(self.now(), self.fleet[host].skew)
    }

    pub fn log(&self, line: impl FnOnce() -> String) {
        if self.is_verbose {
            println!("{:12.6} {}", (self.now() - START).as_secs_f64(), line());
        }
    }

    /// Panics if anything that must hold does not.
    pub fn run(&mut self) {
        for (at, host, incident) in self.scenario.hosting.incidents.clone() {
            self.agenda.add(START + at, Event::Incident(host % self.fleet.len(), incident));
        }
        for (at, happening) in self.scenario.script.clone() {
            self.agenda.add(START + self.scenario.boot + at, Event::Happening(happening));
        }
        self.agenda.add(START, Event::Second);
        self.run_until("the storm to pass", |world| world.now() > world.calm_at + seconds(1.0));

        self.resume_all();
        self.put_right();
        self.run_until("every job to end", |world| world.now() > world.calm_at + seconds(7.0) && world.is_drained());
        self.ledger.check_endings();
        for (plan, pushed) in &self.batches {
            plan.check(&self.ledger, &self.server.keyspace(), pushed);
        }

        let is_at_rest = |host: &Host| host.daemon.as_ref().is_some_and(|daemon| daemon.promises.is_at_rest());
        self.run_until("every request to be answered", |world| world.fleet.iter().all(is_at_rest));
        self.run_until("dead pools to be forgotten", Self::are_all_leases_live);
        for host in 0..self.fleet.len() {
            self.fleet[host].start_at = Moment::NEVER;
            self.ask(host, Request::Stop, true);
        }
        self.run_until("the pools to leave nothing behind", |world| {
            world.fleet.iter().all(|host| host.daemon.is_none())
                && world.pools.is_empty()
                && world.leftovers().is_empty()
        });
        self.check_tracked_keys();
    }

    fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let mut steps_this_second = 0;
        while let Some((at, event)) = self.agenda.next() {
            self.clock.set(at);
            let is_second = matches!(event, Event::Second);
            self.handle(event);
            steps_this_second = if is_second { 0 } else { steps_this_second + 1 };
            assert!(steps_this_second < 20_000, "something is spinning");
            if is_second && holds(self) {
                return;
            }
            let (unfinished, leftovers) = (|| self.unfinished(), || self.leftovers());
            assert!(at < self.calm_at + PATIENCE, "gave up waiting for {what}: {:?} {:?}", unfinished(), leftovers());
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Second => self.each_second(),
            Event::Happening(happening) => {
                self.log(|| format!("!! {happening:?}"));
                self.happen(happening);
            }
            Event::Act(act) => act(self),
            Event::Incident(host, incident) => {
                self.log(|| format!("!! {incident:?} on host {host}"));
                self.befall(host, incident);
            }
            Event::DaemonTick(daemon) => self.tick_daemon(daemon),
            Event::Daemon(daemon, input) => self.tell_daemon(daemon, input),
            Event::Tick(pool) => self.tick(pool),
            Event::Input(pool, input) => self.tell(pool, input),
            Event::Runner(pool, runner) => self.advance_runner(pool, runner),
            Event::Report(pool, runner) => self.report(pool, runner, None),
            Event::RunnerGone(pool, runner, how) => self.report(pool, runner, Some(how)),
            Event::Packet(packet) => self.receive(packet),
            Event::Answer(task, answer, restarts) => self.answer(task, answer, restarts),
        }
    }

    fn each_second(&mut self) {
        for host in 0..self.fleet.len() {
            self.keep_daemon_running(host);
            self.check_daemon(host);
            if let (Some(daemon), Some(headroom)) = (&self.fleet[host].daemon, self.headroom(host)) {
                self.tell_daemon(daemon.id, SupervisorInput::Headroom(Some(headroom)));
            }
        }
        for pool in Vec::from_iter(self.pools.keys().copied()) {
            self.check_pool(pool);
            self.do_chores(pool);
        }
        let mut daemons = self.fleet.iter().filter_map(|host| host.daemon.as_ref());
        if daemons.all(|daemon| self.is_up_to_date(daemon.core.settings()))
            && self.pools.values().all(|pool| pool.is_quiet || self.is_up_to_date(&pool.plan.settings))
        {
            self.ledger.rules.settle(self.now() + seconds(1.0));
        }
        if self.now() < self.calm_at && self.random.f64() < 0.1 {
            self.check_figures();
        }
        self.agenda.add(self.now() + seconds(1.0), Event::Second);
    }

    /// A request that was long on its way may yet take out a lease for a pool that has gone.
    fn are_all_leases_live(&self) -> bool {
        let is_live = |identity: &[u8]| self.pools.values().any(|pool| pool.identity.as_str().as_bytes() == identity);
        let is_settled = self.network.bad_until + seconds(61.0) < self.now();
        match self.server.keyspace().values.get(&b"posse:1:leases"[..]) {
            Some(crate::redis::Value::Sorted(leases)) => {
                is_settled && leases.iter().all(|(_, identity)| is_live(identity))
            }
            _ => false,
        }
    }

    /// Redis must not be left tracking a key of one job or one tenant. Only a lost write may strand one.
    fn check_tracked_keys(&self) {
        let data = self.server.data();
        let is_for_one = |key: &&bytes::Bytes| {
            let text = String::from_utf8_lossy(key);
            let is_digest = |part: &str| part.len() >= 16 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
            // A read of a large job that was long on its way may arrive after that job has gone.
            let are_reads_prompt = self.network.bad_until == Moment::default();
            text.split(':').any(is_digest) || (text.starts_with("posse:3:large:") && are_reads_prompt)
        };
        let absent = data.tracked.iter().filter(|key| !data.keyspace.values.contains_key(*key));
        let leaked = Vec::from_iter(absent.filter(is_for_one).filter(|key| !key.starts_with(b"posse:2:lane:ffff")));
        let has_lost_writes = self.ledger.has_lost_writes(START..self.now());
        assert!(leaked.is_empty() || has_lost_writes, "Redis would track {leaked:?} for ever");
    }

    /// Posse's keys that would stay for ever, other than those that are meant to. Slots may be left to expire only if
    /// a pool may have been lost with them.
    fn leftovers(&self) -> Vec<bytes::Bytes> {
        let keyspace = self.server.keyspace();
        let is_meant = |key: &[u8]| [&b"posse:1:controls"[..], b"posse:1:ticks"].contains(&key);
        let was_calm =
            self.ledger.losses == 0 && self.ledger.last_outage == Moment::default() && self.ledger.refused.is_empty();
        let is_slots = |key: &[u8]| key.starts_with(b"posse:1:slots:") || key.starts_with(b"posse:2:slots:");
        let is_lasting = |key: &[u8]| !keyspace.expiries.contains_key(key) || (was_calm && is_slots(key));
        keyspace
            .values
            .keys()
            .filter(|key| key.starts_with(b"posse:") && is_lasting(key) && !is_meant(key))
            .cloned()
            .collect()
    }
}
