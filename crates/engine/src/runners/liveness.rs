//! Whether a runner still answers.

use std::time::Duration;

use posse_protocol::runner::Order;
use posse_protocol::{Moment, RunnerId};

use super::load::Load;
use crate::context::Context;
use crate::effect::Note;

const INTERVAL: Duration = Duration::from_secs(2);
/// A runner that takes this long to answer was short of time, which excuses a job that it did not start.
const SLOW: Duration = Duration::from_secs(1);
/// After this it gets no more jobs until it is heard from.
const SILENT: Duration = Duration::from_secs(5);
/// After this it is killed, unless a job that may yet finish could be what keeps it from answering.
const FROZEN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Liveness {
    /// When the ping that is unanswered was sent.
    asked: Option<Moment>,
    answered: Moment,
    /// When it last said anything.
    heard: Moment,
    last_slow: Moment,
    is_silent: bool,
    pub is_stopped: bool,
}

impl Liveness {
    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    pub fn hear(&mut self, cx: &mut Context<'_>, runner: RunnerId) {
        self.heard = cx.now;
        if std::mem::take(&mut self.is_silent) {
            cx.note(Note::Answering(runner));
        }
    }

    pub fn pong(&mut self, now: Moment) {
        if self.is_slow(now) {
            self.last_slow = now;
        }
        self.asked = None;
        self.answered = now;
    }

    /// The pool itself was not running, so the silence is not the runner's.
    pub fn forgive(&mut self, now: Moment) {
        self.asked = self.asked.map(|_| now);
        self.last_slow = now;
    }

    pub fn was_prompt(&self, since: Moment, now: Moment) -> bool {
        self.last_slow < since && !self.is_slow(now)
    }

    fn is_slow(&self, now: Moment) -> bool {
        self.asked.is_some_and(|asked| now - asked > SLOW)
    }

    /// Returns how long it has been frozen, once that is too long.
    pub fn tend(&mut self, cx: &mut Context<'_>, runner: RunnerId, load: &Load) -> Option<Duration> {
        if self.asked.is_none() && cx.is_due(self.answered + INTERVAL) {
            cx.order(runner, Order::Ping);
            self.asked = Some(cx.now);
        }
        let asked = self.asked?;
        if !self.is_silent && cx.is_due(asked.max(self.heard) + SILENT) {
            self.is_silent = true;
            cx.note(Note::Silent(runner));
        }
        let patience = if self.is_stopped || load.executing == 0 || load.stuck > 0 {
            FROZEN
        } else {
            // A job that only holds Ruby's lock for long gets more time at each try, and so finishes in the end.
            let timeout = cx.config.settings.freeze_timeout;
            Some(timeout * 4u32.pow(load.crashes.min(2))).filter(|timeout| !timeout.is_zero())?
        };
        cx.is_due(asked + patience).then_some(patience)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    /// The second at which a runner that never answers is given up.
    fn frozen_at(load: Load, is_stopped: bool) -> Option<usize> {
        let (mut bench, mut liveness) = (Bench::new(), Liveness { is_stopped, ..Liveness::default() });
        (0..2000).find(|second| {
            let is_frozen = liveness.tend(&mut bench.after(1.0), RunnerId::FIRST, &load).is_some();
            assert_eq!(liveness.is_silent(), *second >= 5);
            is_frozen
        })
    }

    #[test]
    fn a_silent_runner_is_spared_only_while_a_job_may_yet_finish() {
        let busy = |crashes, stuck| Load { executing: 2, crashes, stuck, ..Load::default() };
        assert_eq!(frozen_at(Load::default(), false), Some(10));
        assert_eq!(frozen_at(busy(0, 0), true), Some(10));
        assert_eq!(frozen_at(busy(0, 1), false), Some(10));
        assert_eq!([0, 1, 2, 9].map(|crashes| frozen_at(busy(crashes, 0), false).unwrap()), [60, 240, 960, 960]);
    }

    #[test]
    fn a_runner_was_prompt_unless_it_took_over_a_second_to_answer_since_then() {
        let (mut bench, mut liveness) = (Bench::new(), Liveness::default());
        let sent = bench.now;
        liveness.tend(&mut bench.cx(), RunnerId::FIRST, &Load::default());
        assert_eq!([1.0, 0.001].map(|seconds| liveness.was_prompt(sent, bench.after(seconds).now)), [true, false]);
        liveness.pong(bench.now);
        let answered = bench.now;
        assert_eq!(
            [sent, answered, bench.after(0.1).now].map(|since| liveness.was_prompt(since, bench.now)),
            [false, false, true]
        );
    }
}
