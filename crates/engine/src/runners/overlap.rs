//! Whether two copies of the app can run at once.

use posse_config::Replace;

use crate::context::Context;
use crate::effect::Note;
use crate::input::SpareMemory;
use crate::replacement::{fits, shortage};

/// This many successors in a row that fail beside their predecessor, for no known reason, may be failing because of it.
const SUSPICIOUS: u32 = 3;

#[derive(Default)]
pub(super) struct Overlap {
    /// The app has been seen with, or to want, something that only one copy can have.
    is_ruled_out: bool,
    failures: u32,
    pub memory: SpareMemory,
    /// Whether the log has said that the present replacement lacks memory.
    has_noted_shortage: bool,
}

impl Overlap {
    pub fn is_allowed(&self, cx: &Context<'_>) -> bool {
        match cx.config.settings.replace {
            Replace::Auto => !self.is_ruled_out && self.failures < SUSPICIOUS && self.has_memory(),
            Replace::Overlap => true,
            Replace::Sequence => false,
        }
    }

    pub fn rule_out(&mut self, cx: &mut Context<'_>, reason: String) {
        if self.depends_on_events(cx) {
            cx.note(Note::InSequence(reason));
        }
        self.is_ruled_out = true;
    }

    /// A successor is needed while its predecessor is still there.
    pub fn wanted(&mut self, cx: &mut Context<'_>) {
        if self.depends_on_events(cx) && !self.has_memory() && !std::mem::replace(&mut self.has_noted_shortage, true) {
            cx.note(Note::InSequence(shortage(self.memory.copy_bytes, self.memory.headroom)));
        }
    }

    pub fn failed_beside(&mut self, cx: &mut Context<'_>) {
        self.failures += 1;
        if self.depends_on_events(cx) && self.failures == SUSPICIOUS {
            cx.note(Note::InSequence(format!("has failed to start {SUSPICIOUS} times beside its old copy")));
        }
    }

    /// The failures may have had a passing cause, so the next successor gets its chance.
    pub fn started(&mut self) {
        self.failures = 0;
        self.has_noted_shortage = false;
    }

    fn has_memory(&self) -> bool {
        fits(self.memory.copy_bytes, self.memory.headroom)
    }

    /// Whether neither the settings nor the app's claims have decided already.
    fn depends_on_events(&self, cx: &Context<'_>) -> bool {
        cx.config.settings.replace == Replace::Auto && !self.is_ruled_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[test]
    fn a_claim_rules_it_out_for_good_and_failures_for_one_replacement() {
        let (mut bench, mut overlap) = (Bench::new(), Overlap::default());
        let allowed = [(); 3].map(|()| {
            overlap.failed_beside(&mut bench.cx());
            overlap.is_allowed(&bench.cx())
        });
        assert!(allowed == [true, true, false] && bench.saw("InSequence"));
        overlap.started();
        assert!(overlap.is_allowed(&bench.cx()));

        overlap.rule_out(&mut bench.cx(), "has port 1".into());
        overlap.started();
        assert!(!overlap.is_allowed(&bench.cx()));
        bench.settings().replace = Replace::Overlap;
        assert!(overlap.is_allowed(&bench.cx()));
    }

    #[test]
    fn the_change_to_replacing_in_sequence_is_logged_once_and_only_where_it_was_not_chosen() {
        for (replace, notes) in [(Replace::Auto, "InSequence"), (Replace::Sequence, ""), (Replace::Overlap, "")] {
            let (mut bench, mut claiming, mut failing) = (Bench::new(), Overlap::default(), Overlap::default());
            bench.settings().replace = replace;
            (0..2).for_each(|_| claiming.rule_out(&mut bench.cx(), String::new()));
            assert_eq!(bench.seen(), notes);
            (0..5).for_each(|_| failing.failed_beside(&mut bench.cx()));
            assert_eq!(bench.seen(), notes);
        }
    }

    #[test]
    fn a_lack_of_memory_rules_it_out_while_it_lasts_and_is_logged_once_for_each_replacement() {
        let (mut bench, mut overlap) = (Bench::new(), Overlap::default());
        for (headroom, is_allowed, notes) in [(500, true, ""), (50, false, "InSequence"), (50, false, "InSequence")] {
            overlap.memory = SpareMemory { headroom: Some(headroom), copy_bytes: 100 };
            overlap.wanted(&mut bench.cx());
            overlap.wanted(&mut bench.cx());
            assert_eq!((overlap.is_allowed(&bench.cx()), bench.seen().as_str()), (is_allowed, notes));
            overlap.started();
        }
    }
}
