//! The driver round one engine: it carries out the effects in the simulated world.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use posse_config::Settings;
use posse_engine::{Effect, Engine, Exit, Input, Note};
use posse_job::{Job, compression};
use posse_protocol::runner::{Event as Said, Kind, Launch, Order};
use posse_protocol::{Identity, Moment, RunnerId};
use posse_store::{Death as PoolDeath, Holder, Profile, Store};

use super::network::{Caller, SimulatedLink};
use super::{Event, World};
use crate::ledger::{End, PoolId};
use crate::runner::{Death, Message, Runner, Stage, Surroundings};
use crate::time::{between, both_clocks};

/// From a pool to its runner, or back.
const HOP: Duration = Duration::from_micros(30);

/// What `progress` keeps about a pool.
#[derive(Default)]
pub struct Record {
    pub was_commanded: bool,
    pub stopped_at: Option<Moment>,
    /// How many things have happened that call for a new runner, less the runners that were launched.
    pub reasons: i64,
    /// Whether the runner that serves, or last served, was lost or unfit. The pool may then wait for another.
    pub has_lost_runner: bool,
    pub idle_since: Option<Moment>,
}

pub struct Pool {
    pub host: usize,
    pub identity: Identity,
    pub engine: Engine,
    settings: Arc<Settings>,
    pub runners: BTreeMap<RunnerId, Runner>,
    pub is_ready: bool,
    pub is_quiet: bool,
    /// While its process is stopped, its inputs wait.
    pub frozen_until: Moment,
    pub record: Record,
    waiting: VecDeque<Input>,
    tick_at: Moment,
    holder: Option<(Caller, Holder<SimulatedLink>)>,
    heart: Option<(Caller, Store<SimulatedLink>)>,
}

impl Pool {
    pub fn has(&self, settings: &Arc<Settings>) -> bool {
        Arc::ptr_eq(&self.settings, settings)
    }
}

impl World<'_> {
    /// The pool's first runner has loaded the app.
    pub fn open_pool(&mut self, host: usize, id: PoolId) {
        let config = self.scenario.config.clone();
        let identity = Identity::from(format!("host-{host}:{}:0123456789ab", id.0).as_str());
        let (caller, store) = self.connect(Some(host), Some(id));
        let holder = Holder::new(store, identity.clone(), config.settings.lease, config.settings.max_job_size);
        let pool = Pool {
            host,
            identity: identity.clone(),
            runners: [(RunnerId::FIRST, Runner::loaded(config.kinds[0]))].into(),
            settings: config.settings.clone(),
            engine: Engine::new(config, self.clocks_of(host), self.random.fork()),
            is_ready: false,
            is_quiet: false,
            frozen_until: self.now(),
            record: Record::default(),
            waiting: VecDeque::new(),
            tick_at: Moment::NEVER,
            holder: Some((caller, holder)),
            heart: Some(self.connect(Some(host), Some(id))),
        };
        self.ledger.pool_opened(id, identity);
        self.pools.insert(id, pool);
        self.send_to(id, RunnerId::FIRST, Message::Order(Order::Start { threads: 0, launch: Launch::Full }));
        self.tell(id, Input::Tick);
    }

    /// Gives a pool an input, if it is still there.
    pub fn tell(&mut self, id: PoolId, input: Input) {
        let now = self.now();
        let Some(pool) = self.pools.get_mut(&id) else { return };
        pool.waiting.push_back(input);
        let mut effects = Vec::new();
        while let Some(pool) = self.pools.get_mut(&id).filter(|pool| now >= pool.frozen_until)
            && let Some(input) = pool.waiting.pop_front()
        {
            self.log(|| format!("{id:?} < {input:?}"));
            let clocks = self.clocks_of(self.pools[&id].host);
            let pool = self.pools.get_mut(&id).unwrap();
            pool.engine.step(clocks, input, &mut effects);
            assert!(pool.engine.wake_at() > now, "{id:?} would spin");
            if pool.engine.wake_at() < pool.tick_at {
                pool.tick_at = pool.engine.wake_at();
                self.agenda.add(pool.tick_at, Event::Tick(id));
            }
            effects.drain(..).for_each(|effect| self.carry_out(id, effect));
        }
    }

    pub fn tick(&mut self, id: PoolId) {
        let now = self.now();
        let Some(pool) = self.pools.get_mut(&id).filter(|pool| pool.tick_at <= now) else { return };
        pool.tick_at = Moment::NEVER;
        self.tell(id, Input::Tick);
    }

    fn carry_out(&mut self, id: PoolId, effect: Effect) {
        self.log(|| format!("{id:?} > {effect:?}"));
        self.check_effect(id, &effect);
        let now = self.now();
        let pool = self.pools.get_mut(&id).unwrap();
        match effect {
            Effect::Request(request) => {
                let (caller, mut holder) = pool.holder.take().expect("one request at a time");
                self.spawn(caller.clone(), async move {
                    let response = holder.answer(request).await;
                    move |world: &mut World<'_>| {
                        world.pools.get_mut(&id).unwrap().holder = Some((caller, holder));
                        world.tell(id, Input::Response(response));
                    }
                });
            }
            Effect::Beat(beat) => {
                let (caller, mut store) = pool.heart.take().expect("one beat at a time");
                let profile = self.profile(id);
                self.spawn(caller.clone(), async move {
                    let pulse = store.beat(&profile, &beat).await;
                    move |world: &mut World<'_>| {
                        world.pools.get_mut(&id).unwrap().heart = Some((caller, store));
                        world.tell(id, Input::Pulse(pulse));
                    }
                });
            }
            Effect::Recover { lapsed, .. } => {
                let host = pool.host;
                let (caller, mut store) = self.connect(Some(host), Some(id));
                self.spawn(caller, async move {
                    for identity in lapsed {
                        _ = store.recover(&identity, PoolDeath::Presumed).await;
                    }
                    move |world: &mut World<'_>| world.tell(id, Input::Recovered)
                });
            }

            Effect::Launch(runner, kind) => {
                let boot = if kind == Kind::Ruby { self.scenario.boot } else { 100 * HOP };
                pool.runners.insert(runner, Runner::new(kind, now + boot));
                self.wake_runner(id, runner, now + boot);
            }
            Effect::Task(runner, task) => self.send_to(id, runner, Message::Task(task)),
            Effect::Order(runner, order) => self.send_to(id, runner, Message::Order(order)),
            Effect::Sync(runner) => {
                pool.runners.get_mut(&runner).into_iter().for_each(|runner| runner.outbox.push(Said::Synced(now)));
                self.agenda.add(now + HOP, Event::Report(id, runner));
            }
            Effect::Kill(runner) => self.end_runner(id, runner, "SIGKILL"),
            Effect::Inflate(job_id, job) => {
                let inflated = compression::inflate(&job, usize::MAX >> 1).map_err(|error| Box::new(error.into()));
                self.agenda.add(
                    now + between(&mut self.random, 0.000_1..0.5),
                    Event::Input(id, Input::Inflated(job_id, inflated)),
                );
            }

            Effect::Note(Note::RunnerGone { runner, .. }) => _ = pool.runners.remove(&runner),
            Effect::Run(..) | Effect::Note(_) | Effect::Relay(..) | Effect::ShutDown(_) => {}
            Effect::Ready => {
                pool.is_ready = true;
                self.pool_ready(id);
            }
            Effect::Quiet => pool.is_quiet = true,
            Effect::Exit(exit) => self.sign_off(id, exit),
        }
    }

    fn sign_off(&mut self, id: PoolId, Exit { last_beat, .. }: Exit) {
        let (profile, host) = (self.profile(id), self.pools[&id].host);
        let (caller, mut store) = self.connect(Some(host), None);
        self.remove_pool(id);
        self.spawn(caller, async move {
            if let Some(beat) = last_beat {
                _ = store.beat(&profile, &beat).await;
            }
            move |world: &mut World<'_>| world.pool_exited(host, id, profile.identity, PoolDeath::Orderly)
        });
    }

    fn profile(&self, id: PoolId) -> Profile {
        let (identity, lease) = (self.pools[&id].identity.clone(), self.scenario.config.settings.lease);
        Profile {
            identity,
            lease,
            info: "{}".into(),
            unlisted_queues: [].into(),
            concurrency: 0,
            rss_kib: 0,
            round_trip: Duration::ZERO,
        }
    }

    /// The pool's process is gone, and with it all that it started.
    pub fn remove_pool(&mut self, id: PoolId) -> Option<Pool> {
        let pool = self.pools.remove(&id)?;
        let living = pool.runners.values().filter(|runner| !runner.is_killed);
        living.flat_map(Runner::runs).for_each(|run| self.ledger.end(self.clock.get(), run, End::CutShort));
        self.ledger.pool_closed(id);
        Some(pool)
    }

    // ---- Its runners

    fn send_to(&mut self, pool: PoolId, id: RunnerId, message: Message) {
        let runners = &mut self.pools.get_mut(&pool).unwrap().runners;
        if matches!(message, Message::Order(Order::Start { .. })) && runners[&id].kind == Kind::Ruby {
            let listens = self.scenario.listens_from.is_some();
            let is_up = |other: &Runner| {
                other.kind == Kind::Ruby
                    && !other.is_killed
                    && other.stage >= Stage::Starting
                    && (other.stage < Stage::ShutDown || listens)
            };
            assert!(!runners.values().any(is_up), "{id:?} starts before its predecessor has shut down");
        }
        runners.get_mut(&id).expect("only a runner that is there is told anything").inbox.push_back(message);
        self.wake_runner(pool, id, self.now() + HOP);
    }

    fn wake_runner(&mut self, pool: PoolId, id: RunnerId, at: Moment) {
        if let Some(runner) = self.runner(pool, id).filter(|runner| at < runner.wake_at) {
            runner.wake_at = at;
            self.agenda.add(at, Event::Runner(pool, id));
        }
    }

    pub fn advance_runner(&mut self, pool: PoolId, id: RunnerId) {
        let now = self.now();
        let runner = self.pools.get_mut(&pool).and_then(|pool| pool.runners.get_mut(&id));
        let Some(runner) = runner.filter(|runner| runner.wake_at <= now) else { return };
        runner.wake_at = Moment::NEVER;
        let (time, mut has_pushed) = (both_clocks(now).time, false);
        let schedule = &mut |job: Job, wait| {
            let script = "return redis.pcall('ZADD', 'schedule', ARGV[1], ARGV[2])";
            let words = [script.into(), "0".into(), (time + wait).as_secs_f64().to_string().into(), job.to_bytes()];
            let is_open = now >= self.network.down_until && !self.server.data().is_full;
            let is_taken = is_open && self.server.run(time.as_micros(), "EVAL", &words, None).is_ok();
            has_pushed |= is_taken;
            is_taken
        };
        let (scenario, ledger) = (&self.scenario, &mut self.ledger);
        let death = runner.advance(&mut Surroundings { now, pool, scenario, ledger, schedule });
        let next = runner.next_moment(now);
        if !runner.outbox.is_empty() {
            self.agenda.add(now + HOP, Event::Report(pool, id));
        }
        if has_pushed {
            self.announce_changes(0);
        }
        match death {
            None => self.wake_runner(pool, id, next),
            Some(Death::Exit) => self.end_runner(pool, id, "exit status 0"),
            Some(Death::Crash) => self.crash_runner(pool, id, "SIGSEGV"),
            Some(Death::HostCrash) => self.kill_host(self.pools[&pool].host),
        }
    }

    pub fn crash_runner(&mut self, pool: PoolId, id: RunnerId, how: &str) {
        self.runner(pool, id).unwrap().has_crashed = true;
        self.end_runner(pool, id, how);
    }

    fn end_runner(&mut self, pool: PoolId, id: RunnerId, how: &str) {
        let Some(runner) = self.runner(pool, id).filter(|runner| !runner.is_killed) else { return };
        runner.is_killed = true;
        let runs: Vec<_> = runner.runs().collect();
        runs.into_iter().for_each(|run| self.ledger.end(self.clock.get(), run, End::CutShort));
        let gone_at = self.now() + between(&mut self.random, 0.001..0.5);
        self.agenda.add(gone_at, Event::RunnerGone(pool, id, how.into()));
    }

    /// Passes on what a runner has said, and with `how` that it has ended.
    pub fn report(&mut self, pool: PoolId, id: RunnerId, how: Option<String>) {
        let Some(runner) = self.runner(pool, id) else { return };
        let events: Vec<_> = runner.outbox.drain(..).chain(how.map(Said::Exited)).collect();
        if !events.is_empty() {
            self.tell(pool, Input::Events(id, events));
        }
    }

    pub fn runner(&mut self, pool: PoolId, id: RunnerId) -> Option<&mut Runner> {
        self.pools.get_mut(&pool)?.runners.get_mut(&id)
    }
}
