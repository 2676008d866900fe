//! The driver round one supervisor's core: it carries out the effects in the simulated world.

use std::time::Duration;

use posse_engine::Input as PoolInput;
use posse_protocol::Moment;
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Command, Instruction};
use posse_store::Death;
use posse_supervisor_core::{CallerId, Effect, Ending, Input, Request, Supervisor};

use super::{Event, HOP, World};
use crate::ledger::PoolId;
use crate::state::{Daemon, DaemonId, Promises};
use crate::time::between;

impl World<'_> {
    pub fn start_daemon(&mut self, host: usize, plans: Vec<Plan>) {
        self.daemons_started += 1;
        let (id, mut effects) = (DaemonId { host, run: self.daemons_started }, Vec::new());
        let promises = Promises::new(self.now(), plans.len());
        let core = Supervisor::start(self.clocks_of(host), plans[0].settings.clone(), plans, &mut effects);
        let (children, waiting) = Default::default();
        self.fleet[host].daemon =
            Some(Daemon { id, core, promises, frozen_until: self.now(), children, waiting, tick_at: Moment::NEVER });
        effects.into_iter().for_each(|effect| self.carry_out_for(id, effect));
        self.tell_daemon(id, Input::Tick);
    }

    pub fn daemon(&mut self, id: DaemonId) -> Option<&mut Daemon> {
        self.fleet[id.host].daemon.as_mut().filter(|daemon| daemon.id == id)
    }

    /// With `waits`, it is a command that expects an answer, and otherwise a signal.
    pub fn ask(&mut self, host: usize, request: Request, waits: bool) {
        let now = self.now();
        let Some(daemon) = &mut self.fleet[host].daemon else { return };
        let (id, caller) = (daemon.id, daemon.promises.asked(now, request, waits));
        self.tell_daemon(id, Input::Request(request, caller.map(CallerId)));
    }

    /// Gives a supervisor an input, if it is still there.
    pub fn tell_daemon(&mut self, id: DaemonId, input: Input) {
        let (now, clocks) = (self.now(), self.clocks_of(id.host));
        let Some(daemon) = self.daemon(id) else { return };
        daemon.waiting.push_back(input);
        let mut effects = Vec::new();
        while let Some(daemon) = self.daemon(id).filter(|daemon| now >= daemon.frozen_until)
            && let Some(input) = daemon.waiting.pop_front()
        {
            match &input {
                Input::Tick | Input::Report(..) | Input::Headroom(_) => {}
                Input::Read(generation, Ok(_)) => self.log(|| format!("{id:?} < Read({generation:?})")),
                input => self.log(|| format!("{id:?} < {input:?}")),
            }
            let daemon = self.daemon(id).unwrap();
            daemon.core.step(clocks, input, &mut effects);
            assert!(daemon.core.wake_at() > now, "{id:?} would spin");
            if daemon.core.wake_at() < daemon.tick_at {
                daemon.tick_at = daemon.core.wake_at();
                let tick_at = daemon.tick_at;
                self.agenda.add(tick_at, Event::DaemonTick(id));
            }
            effects.drain(..).for_each(|effect| self.carry_out_for(id, effect));
        }
    }

    pub fn tick_daemon(&mut self, id: DaemonId) {
        let now = self.now();
        let Some(daemon) = self.daemon(id).filter(|daemon| daemon.tick_at <= now) else { return };
        daemon.tick_at = Moment::NEVER;
        self.tell_daemon(id, Input::Tick);
    }

    pub fn freeze_daemon(&mut self, host: usize, lasts: Duration) {
        let until = self.now() + lasts;
        let Some(daemon) = &mut self.fleet[host].daemon else { return };
        daemon.frozen_until = daemon.frozen_until.max(until);
        // Its timer may fire before it has read what its children have said meanwhile.
        daemon.waiting.push_front(Input::Tick);
        self.agenda.add(until, Event::Daemon(daemon.id, Input::Tick));
    }

    pub fn kill_daemon(&mut self, host: usize) {
        self.daemon_gone(host);
        for id in self.pools_on(host) {
            self.pools.get_mut(&id).unwrap().record.was_commanded = true;
            self.agenda.add(self.now() + HOP, Event::Input(id, PoolInput::Orphaned));
        }
    }

    /// Tells a pool what its supervisor or a signal says.
    pub fn instruct(&mut self, id: PoolId, instruction: Instruction) {
        let now = self.now();
        let Some(pool) = self.pools.get_mut(&id) else { return };
        if let Instruction::Command(command @ (Command::Quiet | Command::Retire | Command::Stop)) = instruction {
            pool.record.was_commanded = true;
            pool.record.is_dismissed |= command != Command::Quiet;
            if command == Command::Stop {
                pool.record.stopped_at.get_or_insert(now);
            }
        }
        self.agenda.add(now + HOP, Event::Input(id, instruction.into()));
    }

    fn carry_out_for(&mut self, id: DaemonId, effect: Effect) {
        self.log(|| match &effect {
            Effect::Spawn(child, plan) => format!("{id:?} > Spawn({child:?}, {})", plan.title()),
            Effect::Keep(_) | Effect::GoBack(_) | Effect::UseRedis(_) => {
                format!("{id:?} > {:.8}", format!("{effect:?}"))
            }
            effect => format!("{id:?} > {effect:?}"),
        });
        self.check_promises(id, &effect);
        let now = self.now();
        let children = &mut self.daemon(id).unwrap().children;
        match effect {
            Effect::Spawn(child, plan) => {
                let pool = self.spawn_pool(id, child, *plan);
                self.daemon(id).unwrap().children.insert(child, pool);
            }
            Effect::Tell(child, instruction) => {
                let pool = children[&child];
                self.instruct(pool, instruction);
            }
            Effect::Kill(child) => {
                let pool = children[&child];
                assert!(
                    self.pools.get(&pool).is_none_or(|pool| pool.record.was_frozen),
                    "{pool:?} is killed for nothing"
                );
                self.kill_pool(pool);
            }
            Effect::CleanUp(child, registration, ending) => {
                children.remove(&child);
                let (caller, mut store) = self.connect(Some(id.host), None);
                self.spawn(caller, async move {
                    if let Some(registration) = registration {
                        _ = store
                            .recover(&registration.identity, ending.crash().map_or(Death::Orderly, Death::Crash))
                            .await;
                    }
                    move |world: &mut World<'_>| {
                        world.agenda.add(world.now() + HOP, Event::Daemon(id, Input::CleanedUp(child)))
                    }
                });
            }

            Effect::ReadSettings(generation) => {
                let read = Input::Read(generation, self.read_settings(id.host));
                let at = now + between(&mut self.random, 0.001..1.0);
                self.agenda.add(at, Event::Daemon(id, read));
            }
            Effect::TryRedis(generation, _) => {
                self.try_redis(id.host, None, move |answer| Event::Daemon(id, Input::Tried(generation, answer)));
            }
            Effect::GiveBack(_) => self.agenda.add(now + HOP, Event::Daemon(id, Input::GaveBack)),
            Effect::Exit { .. } => self.daemon_gone(id.host),
            Effect::Keep(_) | Effect::GoBack(_) | Effect::UseRedis(_) => {}
            Effect::Systemd(_) | Effect::Answer(..) | Effect::Note(_) => {}
        }
    }

    /// The pool's process gets KILL.
    pub fn kill_pool(&mut self, id: PoolId) {
        if let Some(pool) = self.remove_pool(id) {
            self.ledger.losses += 1;
            let exit = Input::Exited(pool.child, Ending::Killed("SIGKILL".into()));
            self.agenda.add(self.now() + HOP, Event::Daemon(pool.daemon, exit));
        }
    }
}
