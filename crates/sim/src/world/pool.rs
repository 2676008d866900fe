//! The driver round one engine: it carries out the effects in the simulated world.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use posse_engine::{Effect, Engine, Exit, Input, Note, SpareMemory};
use posse_job::{TimeUnit, compression};
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::Notice;
use posse_protocol::runner::Event as Said;
use posse_protocol::{Identity, Moment};
use posse_store::{Death as PoolDeath, Holder, Profile};
use posse_supervisor_core::{ChildId, Ending, Input as SupervisorInput};

use super::{Event, HOP, World};
use crate::ledger::{End, PoolId};
use crate::runner::{Message, Runner};
use crate::state::{DaemonId, Pool, Record};
use crate::time::between;

impl World<'_> {
    pub fn spawn_pool(&mut self, daemon: DaemonId, child: ChildId, plan: Plan) -> PoolId {
        self.last_pool.0 += 1;
        let (id, host, plan, mut effects) = (self.last_pool, daemon.host, Arc::new(plan), Vec::new());
        let identity = Identity::from(format!("host-{host}:{}:0123456789ab", id.0).as_str());
        let (caller, store) = self.connect(Some(host), Some(id));
        let holder = Holder::new(store, identity.clone(), plan.settings.lease, plan.settings.max_job_size);
        let mut engine = Engine::start(plan.clone(), identity.clone(), self.now(), self.random.fork(), &mut effects);
        engine.byte_budget = self.scenario.config.byte_budget;
        let pool = Pool {
            host,
            daemon,
            child,
            plan,
            identity: identity.clone(),
            engine,
            runners: BTreeMap::new(),
            is_ready: false,
            is_quiet: false,
            frozen_until: self.now(),
            record: Record { spawned_at: self.now(), ..Record::default() },
            copy_bytes: 0,
            waiting: VecDeque::new(),
            tick_at: Moment::NEVER,
            holder: Some((caller, holder)),
            heart: Some(self.connect(Some(host), Some(id))),
        };
        self.ledger.pool_opened(id, identity);
        self.pools.insert(id, pool);
        effects.into_iter().for_each(|effect| self.carry_out(id, effect));
        self.tell(id, Input::Tick);
        self.send_report(id);
        id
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
            Effect::TryRedis(_) => {
                let answer =
                    move |answer: Result<(), _>| Event::Input(id, Input::Tried(answer.map(|()| TimeUnit::default())));
                let host = pool.host;
                self.try_redis(host, Some(id), answer);
            }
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

            Effect::Launch(runner, kind) => self.launch(id, runner, kind),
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
            Effect::Note(Note::RunnerReady(runner)) => {
                pool.copy_bytes = pool.copy_bytes.max(pool.runners[&runner].own_bytes());
                let (daemon, number) = (pool.daemon, pool.plan.number);
                if let Some(daemon) = self.daemon(daemon) {
                    daemon.promises.runner_ready(number, now);
                }
                self.measure_memory(id);
            }
            Effect::Begin(_) | Effect::Run(..) | Effect::Note(_) | Effect::Relay(..) => {}
            Effect::Notify(notice) => self.notify(id, notice),
            Effect::Exit(exit) => self.sign_off(id, exit),
        }
    }

    fn notify(&mut self, id: PoolId, notice: Notice) {
        let now = self.now();
        let pool = self.pools.get_mut(&id).unwrap();
        let (daemon, child, number, is_mold) =
            (pool.daemon, pool.child, pool.plan.number, pool.plan.role == Role::KeepMold);
        match notice {
            Notice::Ready { .. } => {
                pool.record.ready_at = Some(now);
                pool.is_ready = !is_mold;
                pool.copy_bytes = pool.runners.values().map(Runner::own_bytes).max().unwrap_or_default();
            }
            Notice::Quiet { is_leaving } => {
                pool.is_quiet = true;
                pool.record.is_dismissed |= is_leaving;
            }
            Notice::ShutDown(_) => pool.record.is_dismissed = true,
            _ => {}
        }
        if matches!(notice, Notice::Ready { .. } | Notice::Quiet { is_leaving: false }) && !is_mold {
            let spawned_at = pool.is_ready.then_some(pool.record.spawned_at);
            if let Some(daemon) = self.daemon(daemon) {
                daemon.promises.pool_started(number, spawned_at);
                if spawned_at.is_some() {
                    daemon.promises.runner_ready(number, now);
                }
            }
        }
        if matches!(notice, Notice::Ready { .. } | Notice::Quiet { .. }) {
            self.send_report(id);
        }
        self.agenda.add(now + HOP, Event::Daemon(daemon, SupervisorInput::Notice(child, notice)));
    }

    pub fn send_report(&mut self, id: PoolId) {
        let Some(pool) = self.pools.get(&id) else { return };
        let report = SupervisorInput::Report(pool.child, pool.engine.report(pool.copy_bytes));
        self.agenda.add(self.clock.get() + HOP, Event::Daemon(pool.daemon, report));
    }

    pub fn measure_memory(&mut self, id: PoolId) {
        let pool = &self.pools[&id];
        if let Some(headroom) = self.headroom(pool.host) {
            let memory = SpareMemory { headroom: Some(headroom), copy_bytes: pool.copy_bytes };
            self.agenda.add(self.now(), Event::Input(id, Input::SpareMemory(memory)));
        }
    }

    fn sign_off(&mut self, id: PoolId, Exit { last_beat, failure, .. }: Exit) {
        let profile = self.profile(id);
        let Pool { host, daemon, child, .. } = self.remove_pool(id).unwrap();
        let ending = if failure.is_some() { Ending::Failure("exit status 1".into()) } else { Ending::Success };
        let (caller, mut store) = self.connect(Some(host), None);
        self.spawn(caller, async move {
            if let Some(beat) = last_beat
                && store.beat(&profile, &beat).await.is_ok()
            {
                _ = store.recover(&profile.identity, PoolDeath::Orderly).await;
            }
            move |world: &mut World<'_>| {
                world.agenda.add(world.now() + HOP, Event::Daemon(daemon, SupervisorInput::Exited(child, ending)));
            }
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
}
