//! A pool's boot: load the app, try the Redis that it names, wait for the supervisor, and fire the start-up hooks.

use std::mem;
use std::sync::Arc;

use posse_config::Redis;
use posse_job::TimeUnit;
use posse_job::retry::Failure;
use posse_protocol::hosted::Hosted;
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Command, Notice, Registration};
use posse_protocol::runner::{Event, Launch, Order};
use posse_protocol::{Identity, Moment, RunnerId, StoreError};

use super::first_runner::{FirstRunner, refusal};
use super::setup::{Setup, choose_redis};
use crate::effect::{Effect, Exit, Note};
use crate::exchanges::retry_wait;
use crate::input::Input;

pub(crate) struct Boot {
    plan: Arc<Plan>,
    identity: Identity,
    runner: FirstRunner,
    stage: Stage,
    /// The ports and locks that the runner was last seen to have.
    claims: Vec<String>,
    /// What only a working pool can act on.
    unheard: Vec<Input>,
}

enum Stage {
    Loading,
    /// A pool waits for as long as Redis is away. During a reload, the supervisor sets a limit to that.
    TryingRedis {
        app: Box<Hosted>,
        redis: Redis,
        failures: u32,
        /// [`Moment::NEVER`] while an answer is awaited.
        retry_at: Moment,
    },
    /// It waits for [`Input::Start`], which the supervisor sends by a deadline of its own.
    Loaded(Redis, TimeUnit),
    Starting(Redis, TimeUnit),
    Started(Box<Setup>),
    /// It was quieted before its start-up hooks, so it has no use for a runner. It waits to be stopped.
    Quiet,
}

impl Boot {
    pub fn new(plan: Arc<Plan>, identity: Identity, loaded_by: Moment) -> Self {
        let runner = FirstRunner::new("the app's process", loaded_by);
        Self { plan, identity, runner, stage: Stage::Loading, claims: Vec::new(), unheard: Vec::new() }
    }

    pub fn wake_at(&self) -> Moment {
        match self.stage {
            Stage::TryingRedis { retry_at, .. } => retry_at,
            _ => self.runner.deadline,
        }
    }

    /// Once the boot is over, gives its result and the inputs that a working pool must begin with.
    pub fn step(&mut self, now: Moment, input: Input, effects: &mut Vec<Effect>) -> Option<(Setup, Vec<Input>)> {
        if let Err(failure) = self.handle(now, input, effects).and_then(|()| self.runner.check_time(now)) {
            effects.push(Effect::Exit(Exit::without_jobs(Some(failure))));
            return None;
        }
        match mem::replace(&mut self.stage, Stage::Quiet) {
            Stage::Started(setup) => {
                let ready = vec![Event::Claims(setup.claims.clone()), Event::Ready(Box::default())];
                self.unheard.insert(0, Input::Events(RunnerId::FIRST, ready));
                Some((*setup, mem::take(&mut self.unheard)))
            }
            stage => {
                self.stage = stage;
                None
            }
        }
    }

    fn handle(&mut self, now: Moment, input: Input, effects: &mut Vec<Effect>) -> Result<(), Box<Failure>> {
        match (input, &mut self.stage) {
            (Input::Command(Command::Stop | Command::Retire) | Input::Orphaned, _) => {
                self.runner.deadline = Moment::NEVER;
                effects.push(Effect::Exit(Exit::without_jobs(None)));
            }
            (_, Stage::Quiet) => {}
            (Input::Command(Command::Quiet), _) => self.quiet(effects),
            (Input::Events(_, events), _) => {
                for event in events {
                    self.hear(event, effects)?;
                }
            }
            (Input::Tried(trial), _) => self.tried(now, trial, effects)?,
            (Input::Tick, Stage::TryingRedis { redis, retry_at, .. }) if now >= *retry_at => {
                *retry_at = Moment::NEVER;
                effects.push(Effect::TryRedis(redis.clone()));
            }
            (Input::Start, Stage::Loaded(redis, unit)) => {
                self.stage = Stage::Starting(redis.clone(), *unit);
                self.runner.deadline = now + self.plan.settings.boot_timeout;
                let capsules = Setup::capsules(&self.plan, &Hosted::default());
                let threads = capsules.iter().map(|capsule| capsule.concurrency).sum();
                effects.push(Effect::Order(RunnerId::FIRST, Order::Start { threads, launch: Launch::Full }));
            }
            (input @ Input::LogCongested(_), _) => self.unheard.push(input),
            _ => {}
        }
        Ok(())
    }

    /// Start-up hooks that have begun may finish, so that the shutdown hooks can undo them.
    fn quiet(&mut self, effects: &mut Vec<Effect>) {
        if matches!(self.stage, Stage::Starting(..)) {
            self.unheard.push(Input::Command(Command::Quiet));
        } else {
            self.stage = Stage::Quiet;
            self.runner.deadline = Moment::NEVER;
            effects.extend([Effect::Kill(RunnerId::FIRST), Effect::Note(Note::QuietBeforeStart)]);
        }
        effects.push(Effect::Notify(Notice::Quiet { is_leaving: false }));
    }

    fn hear(&mut self, event: Event, effects: &mut Vec<Effect>) -> Result<(), Box<Failure>> {
        if matches!(self.stage, Stage::Started(_)) {
            self.unheard.push(Input::Events(RunnerId::FIRST, vec![event]));
            return Ok(());
        }
        match (self.runner.hear(event)?, &self.stage) {
            (Some(Event::Claims(claims)), _) => self.claims = claims,
            (Some(Event::Booted(app)), Stage::Loading) => {
                let redis = choose_redis(&self.plan.settings, app.redis.clone()).map_err(refusal)?;
                let registration = Registration {
                    identity: self.identity.clone(),
                    redis: redis.clone(),
                    dead_limits: app.dead_limits,
                };
                effects.push(Effect::Notify(Notice::Registered(Box::new(registration))));
                effects.push(Effect::TryRedis(redis.clone()));
                self.stage = Stage::TryingRedis { app, redis, failures: 0, retry_at: Moment::NEVER };
            }
            (Some(Event::Ready(app)), Stage::Starting(redis, unit)) => {
                let setup = Setup::new(&self.plan, *app, redis.clone(), *unit, mem::take(&mut self.claims));
                self.stage = Stage::Started(Box::new(setup.map_err(refusal)?));
            }
            // A line that has only fields needs the job log, so it waits with the other events.
            (Some(event), _) if is_line_with_message(&event) => effects.push(Effect::Relay(event, None)),
            (Some(event), _) => self.unheard.push(Input::Events(RunnerId::FIRST, vec![event])),
            (None, _) => {}
        }
        Ok(())
    }

    fn tried(
        &mut self,
        now: Moment,
        trial: Result<TimeUnit, StoreError>,
        effects: &mut Vec<Effect>,
    ) -> Result<(), Box<Failure>> {
        let Stage::TryingRedis { app, redis, failures, retry_at } = &mut self.stage else { return Ok(()) };
        match trial {
            Ok(recorded_unit) => {
                let has_app = self.plan.settings.app.is_some();
                let unit = if has_app { TimeUnit::of_sidekiq(app.policy.sidekiq[0]) } else { recorded_unit };
                let claims = if has_app { self.claims.clone() } else { Vec::new() };
                effects.push(Effect::Notify(Notice::Loaded { claims, busy_ports: mem::take(&mut app.busy_ports) }));
                self.stage = Stage::Loaded(redis.clone(), unit);
            }
            Err(error @ StoreError::Unavailable(_)) => {
                *failures = failures.saturating_add(1);
                *retry_at = now + retry_wait(&error, *failures);
            }
            Err(refused) => return Err(refusal(format!("{redis}: {refused}"))),
        }
        Ok(())
    }
}

fn is_line_with_message(event: &Event) -> bool {
    match event {
        Event::Logged { message, .. } => !message.is_empty(),
        Event::Wrote { .. } => true,
        _ => false,
    }
}
