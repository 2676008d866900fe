//! The phases of a pool's process, from its plan to its exit.

use std::sync::Arc;

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_config::Replace;
use posse_job::Job;
use posse_protocol::hosted::BootFault;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::{Notice, Report};
use posse_protocol::runner::{Event, Kind};
use posse_protocol::{Identity, Moment, Now, RunnerId};

use crate::boot::{Boot, MoldKeeper, Setup, StockKeeper};
use crate::config::Config;
use crate::effect::{Effect, Exit, Note};
use crate::input::Input;
use crate::outage::Outage;
use crate::working::Working;

pub struct Engine {
    plan: Arc<Plan>,
    phase: Phase,
    outage: Outage,
    random: Rng,
    /// The pool stops fetching while the payloads that it holds add up to this many bytes.
    pub byte_budget: usize,
}

enum Phase {
    /// Until the app's start-up hooks have fired, because its queues are final only then.
    Booting(Box<Boot>),
    Working(Box<Working>),
    KeepingMold(MoldKeeper),
    KeepingStock(StockKeeper),
    Over,
}

impl Engine {
    /// The first effect is the launch of [`RunnerId::FIRST`].
    pub fn start(plan: Arc<Plan>, identity: Identity, now: Moment, random: Rng, effects: &mut Vec<Effect>) -> Self {
        let loaded_by = now + plan.settings.boot_timeout;
        let phase = match plan.role {
            Role::Work => Phase::Booting(Box::new(Boot::new(plan.clone(), identity, loaded_by))),
            Role::KeepMold => Phase::KeepingMold(MoldKeeper::new(loaded_by)),
            Role::KeepStock => Phase::KeepingStock(StockKeeper::new(loaded_by)),
        };
        effects.push(Effect::Launch(RunnerId::FIRST, Config::kinds_for(&plan.settings)[0]));
        Self { plan, phase, outage: Outage::default(), random, byte_budget: Config::BYTE_BUDGET }
    }

    /// When [`Input::Tick`] is due, unless another input comes first.
    pub fn wake_at(&self) -> Moment {
        match &self.phase {
            Phase::Booting(boot) => boot.wake_at(),
            Phase::Working(working) => working.wake_at(),
            Phase::KeepingMold(keeper) => keeper.wake_at(),
            Phase::KeepingStock(keeper) => keeper.wake_at(),
            Phase::Over => Moment::NEVER,
        }
    }

    pub fn step(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        if matches!(self.phase, Phase::Over) {
            return;
        }
        effects.extend(self.outage.observe(&input).map(Effect::Notify));
        match &mut self.phase {
            Phase::Booting(boot) => {
                if let Some((setup, unheard)) = boot.step(now.moment, input, effects) {
                    self.begin_work(now, setup, unheard, effects);
                }
            }
            Phase::Working(working) => {
                if is_outdated(&self.plan, working, &input) {
                    effects.extend([Effect::Note(Note::Outdated), Effect::Notify(Notice::Outdated)]);
                }
                working.step(now, input, effects);
            }
            Phase::KeepingMold(keeper) => keeper.step(now.moment, input, effects),
            Phase::KeepingStock(keeper) => keeper.step(now.moment, input, effects),
            Phase::Over => {}
        }
        if let Some(Effect::Exit(exit)) = effects.pop_if(|effect| matches!(effect, Effect::Exit(_))) {
            self.leave(exit, effects);
        }
    }

    /// What the supervisor is told twice a second. `copy_bytes` is the driver's latest reading.
    pub fn report(&self, copy_bytes: u64) -> Report {
        Report { trouble: self.trouble(), running: self.running().count(), held: self.held().count(), copy_bytes }
    }

    /// The jobs that are running, each with its queue.
    pub fn running(&self) -> impl Iterator<Item = (&Job, QueueName)> {
        self.working().into_iter().flat_map(Working::running)
    }

    /// Every job that the pool holds, whatever its stage.
    pub fn held(&self) -> impl Iterator<Item = &Job> {
        self.working().into_iter().flat_map(Working::held)
    }

    /// How many threads may have jobs now.
    pub fn threads(&self) -> usize {
        self.working().map_or(0, Working::threads)
    }

    /// Why a pool that should be working cannot.
    pub fn trouble(&self) -> Option<String> {
        self.working()?.trouble()
    }

    fn working(&self) -> Option<&Working> {
        match &self.phase {
            Phase::Working(working) => Some(working),
            _ => None,
        }
    }

    /// `unheard` are the inputs that came during the boot, and that only a working pool can act on.
    fn begin_work(&mut self, now: Now, setup: Setup, unheard: Vec<Input>, effects: &mut Vec<Effect>) {
        let config = setup.config(self.plan.settings.clone(), self.byte_budget);
        let mut working = Working::new(config, now, self.random.fork());
        effects.push(Effect::Begin(Box::new(setup)));
        working.catch_up(now, unheard, effects);
        self.phase = Phase::Working(Box::new(working));
    }

    /// Tells the supervisor why a pool that never became ready is exiting.
    fn leave(&mut self, mut exit: Exit, effects: &mut Vec<Effect>) {
        let may_clash = self.plan.has_predecessor && self.plan.settings.replace == Replace::Auto;
        // A clash is no failure, because the supervisor tries again once the predecessor has gone.
        if let Some(clash) = exit.failure.take_if(|failure| may_clash && BootFault::of(failure) == BootFault::Clash) {
            effects.push(Effect::Notify(Notice::Clash(clash.message)));
        } else if let Some(failure) = &exit.failure {
            let first_line = failure.message.lines().next().unwrap_or_default();
            effects.push(Effect::Notify(Notice::Failed(format!("{first_line:.1000} ({:.200})", failure.class))));
        }
        effects.push(Effect::Exit(exit));
        self.phase = Phase::Over;
    }
}

/// A pool keeps the capsules that it began with, so a Ruby runner that comes with others calls for a new pool.
fn is_outdated(plan: &Plan, working: &Working, input: &Input) -> bool {
    let Input::Events(runner, events) = input else { return false };
    events.iter().any(|event| match event {
        Event::Ready(app) => {
            working.kind_of(*runner) == Some(Kind::Ruby) && Setup::capsules(plan, app) != working.capsules()
        }
        _ => false,
    })
}
