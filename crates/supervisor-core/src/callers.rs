//! The commands that wait for an answer.

use crate::context::Context;
use crate::effect::Effect;
use crate::ids::CallerId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Awaited {
    /// The reload under way may have read the settings before these callers asked, so it is not theirs.
    NextReload,
    ThisReload,
    Quiet,
    Drain,
    Stop,
}

#[derive(Default)]
pub(crate) struct Callers(Vec<(CallerId, Awaited)>);

impl Callers {
    pub fn add(&mut self, caller: Option<CallerId>, awaited: Awaited) {
        self.0.extend(caller.map(|caller| (caller, awaited)));
    }

    pub fn reload_begun(&mut self) {
        for (_, awaited) in self.0.iter_mut().filter(|(_, awaited)| *awaited == Awaited::NextReload) {
            *awaited = Awaited::ThisReload;
        }
    }

    /// Answers all who wait for this.
    pub fn answer(&mut self, cx: &mut Context<'_>, what: Awaited, answer: &Result<(), String>) {
        for (caller, _) in self.0.extract_if(.., |(_, awaited)| *awaited == what) {
            cx.emit(Effect::Answer(caller, answer.clone()));
        }
    }
}
