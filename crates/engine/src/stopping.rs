//! How far a pool has come, from its start to its exit. It never goes back, so nothing undoes a quiet or a stop.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_protocol::Moment;
use posse_protocol::pool::{Command, Notice};

use crate::context::Context;
use crate::runners::Runners;

/// How long the pool waits for a Redis that is away. After that its jobs are recovered when the lease lapses.
const SETTLE_GRACE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Starting,
    Working,
    Quiet,
    /// It waits for its jobs, and for Redis to store their outcomes, however long those take.
    Retiring,
    /// It waits for its runners to be gone, which they will be by a deadline.
    Stopping,
    /// It waits for Redis to store the last outcomes, until then.
    Settling(Moment),
    Over,
}

#[derive(Default)]
pub(crate) struct Stopping {
    phase: Phase,
    /// Why the pool never became ready.
    pub failure: Option<Box<Failure>>,
    /// Whether its jobs belong to another pool now, so that there is nothing to settle.
    pub is_forfeit: bool,
    has_announced_shutdown: bool,
}

impl Stopping {
    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn is_working(&self) -> bool {
        self.phase == Phase::Working
    }

    pub fn is_quiet(&self) -> bool {
        self.phase > Phase::Working
    }

    pub fn begin_work(&mut self) {
        self.phase = self.phase.max(Phase::Working);
    }

    pub fn obey(&mut self, cx: &mut Context<'_>, runners: &mut Runners, command: Command) {
        match command {
            Command::Quiet if self.enter(cx, Phase::Quiet) => runners.quiet(cx),
            Command::Retire if self.enter(cx, Phase::Retiring) => runners.stop(cx, None),
            Command::Stop if self.enter(cx, Phase::Stopping) => {
                runners.stop(cx, Some(cx.now + cx.config.shutdown_timeout))
            }
            _ => {}
        }
    }

    /// Stops at once.
    pub fn abandon(&mut self, cx: &mut Context<'_>, runners: &mut Runners) {
        self.enter(cx, Phase::Stopping);
        runners.kill(cx);
    }

    /// Lets the pool that replaces this one fire its start-up hooks.
    pub fn announce_shutdown(&mut self, cx: &mut Context<'_>, runners: &Runners) {
        if let Some(claims) = runners.claims_after_shutdown().filter(|_| !self.has_announced_shutdown) {
            self.has_announced_shutdown = true;
            cx.notify(Notice::ShutDown(claims));
        }
    }

    /// Says whether the pool is to exit now.
    pub fn advance(&mut self, cx: &mut Context<'_>, runners: &Runners, has_outcomes: bool, is_settled: bool) -> bool {
        if runners.is_empty() && (self.phase == Phase::Stopping || (self.phase == Phase::Retiring && !has_outcomes)) {
            self.phase = Phase::Settling(cx.now + SETTLE_GRACE);
        }
        let Phase::Settling(deadline) = self.phase else { return false };
        (is_settled || self.is_forfeit || cx.is_due(deadline)) && self.enter(cx, Phase::Over)
    }

    fn enter(&mut self, cx: &mut Context<'_>, phase: Phase) -> bool {
        if !self.is_quiet() {
            cx.notify(Notice::Quiet { is_leaving: phase > Phase::Quiet });
        }
        let is_forward = phase > self.phase;
        self.phase = self.phase.max(phase);
        is_forward
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::effect::Effect;
    use crate::testing::Bench;

    #[test]
    fn commands_in_any_order_end_in_the_furthest_phase() {
        let commands =
            [(Command::Quiet, Phase::Quiet), (Command::Retire, Phase::Retiring), (Command::Stop, Phase::Stopping)];
        for (first, second) in commands.into_iter().flat_map(|first| commands.map(|second| (first, second))) {
            let (mut bench, mut stopping) = (Bench::new(), Stopping::default());
            let mut runners = Runners::new(&bench.cx());
            stopping.obey(&mut bench.cx(), &mut runners, first.0);
            stopping.begin_work();
            stopping.obey(&mut bench.cx(), &mut runners, second.0);
            assert_eq!(stopping.phase, first.1.max(second.1));
            let notices = bench.take_effects().into_iter().filter_map(|effect| match effect {
                Effect::Notify(notice) => Some(notice),
                _ => None,
            });
            assert_eq!(Vec::from_iter(notices), [Notice::Quiet { is_leaving: first.0 != Command::Quiet }]);
        }
    }
}
