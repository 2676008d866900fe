//! What every part of the engine has during one step.

use fastrand::Rng;
use posse_job::Timestamp;
use posse_protocol::pool::Notice;
use posse_protocol::runner::Order;
use posse_protocol::{Moment, Now, RunnerId};

use crate::config::Config;
use crate::effect::{Effect, Note};

pub(crate) struct Context<'a> {
    pub now: Moment,
    pub time: Timestamp,
    pub config: &'a Config,
    pub random: &'a mut Rng,
    pub effects: &'a mut Vec<Effect>,
    pub wake_at: Moment,
}

impl<'a> Context<'a> {
    pub fn new(
        now: Now,
        config: &'a Config,
        random: &'a mut Rng,
        effects: &'a mut Vec<Effect>,
        wake_at: Moment,
    ) -> Self {
        Self { now: now.moment, time: now.time, config, random, effects, wake_at }
    }

    pub fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn note(&mut self, note: Note) {
        self.emit(Effect::Note(note));
    }

    pub fn notify(&mut self, notice: Notice) {
        self.emit(Effect::Notify(notice));
    }

    pub fn order(&mut self, runner: RunnerId, order: Order) {
        self.emit(Effect::Order(runner, order));
    }

    /// Whether the deadline has come. If not, there will be a tick when it does, so no timer is kept anywhere else.
    pub fn is_due(&mut self, deadline: Moment) -> bool {
        if self.now < deadline {
            self.wake_at = self.wake_at.min(deadline);
        }
        self.now >= deadline
    }
}
