//! The keeper of a mold, for `--preload`. To the supervisor it is one more pool, though it fetches nothing.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Moment, RunnerId};

use super::first_runner::FirstRunner;
use crate::effect::{Effect, Exit, Note};
use crate::input::Input;

const PING_INTERVAL: Duration = Duration::from_secs(2);
const FROZEN: Duration = Duration::from_secs(10);

pub(crate) struct MoldKeeper {
    mold: FirstRunner,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Loading,
    Serving { ping_at: Moment },
    Pinged { frozen_at: Moment },
}

impl MoldKeeper {
    pub fn new(loaded_by: Moment) -> Self {
        Self { mold: FirstRunner::new("the preloaded app", loaded_by), stage: Stage::Loading }
    }

    pub fn wake_at(&self) -> Moment {
        match self.stage {
            Stage::Loading => self.mold.deadline,
            Stage::Serving { ping_at } => ping_at,
            Stage::Pinged { frozen_at } => frozen_at,
        }
    }

    /// The runners that the mold has forked do not need it, so the keeper never waits before it exits.
    pub fn step(&mut self, now: Moment, input: Input, effects: &mut Vec<Effect>) {
        let exit = Effect::Exit(Exit::without_jobs(None));
        let result = match input {
            Input::Command(Command::Stop | Command::Retire) | Input::Orphaned => return effects.push(exit),
            Input::Events(_, events) => events.into_iter().try_for_each(|event| self.hear(now, event, effects)),
            _ => self.mold.check_time(now),
        };
        match (result, self.stage) {
            (Err(failure), Stage::Loading) => effects.push(Effect::Exit(Exit::without_jobs(Some(failure)))),
            (Err(failure), _) => effects.extend([Effect::Note(Note::MoldLost(failure.message)), exit]),
            (Ok(()), Stage::Serving { ping_at }) if now >= ping_at => {
                self.stage = Stage::Pinged { frozen_at: now + FROZEN };
                effects.push(Effect::Order(RunnerId::FIRST, Order::Ping));
            }
            (Ok(()), Stage::Pinged { frozen_at }) if now >= frozen_at => {
                let cause = format!("the preloaded app has been frozen for {FROZEN:?}");
                effects.extend([Effect::Note(Note::MoldLost(cause)), exit]);
            }
            (Ok(()), _) => {}
        }
    }

    fn hear(&mut self, now: Moment, event: Event, effects: &mut Vec<Effect>) -> Result<(), Box<Failure>> {
        match self.mold.hear(event)? {
            Some(Event::Ready(_)) => {
                self.stage = Stage::Serving { ping_at: now + PING_INTERVAL };
                effects.push(Effect::Notify(Notice::Ready { shutdown_timeout: Duration::ZERO }));
            }
            Some(Event::Pong) => self.stage = Stage::Serving { ping_at: now + PING_INTERVAL },
            Some(event @ (Event::Logged { .. } | Event::Wrote { .. })) => effects.push(Effect::Relay(event, None)),
            _ => {}
        }
        Ok(())
    }
}
