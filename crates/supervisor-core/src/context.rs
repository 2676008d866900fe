//! What every part of the supervisor has during one step.

use posse_job::Timestamp;
use posse_protocol::Moment;

use crate::effect::{Effect, Note};

pub(crate) struct Context<'a> {
    pub now: Moment,
    pub time: Timestamp,
    pub effects: &'a mut Vec<Effect>,
    pub wake_at: Moment,
}

impl Context<'_> {
    pub fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn note(&mut self, note: Note) {
        self.emit(Effect::Note(note));
    }

    /// Whether the deadline has come. If it has not, this arranges a tick for when it does.
    pub fn await_deadline(&mut self, deadline: Moment) -> bool {
        if self.now < deadline {
            self.wake_at = self.wake_at.min(deadline);
        }
        self.now >= deadline
    }
}
