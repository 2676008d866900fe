//! The life of one runner.

use std::fmt;
use std::time::Duration;

use posse_config::Replace;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Moment, RunnerId};

use super::liveness::Liveness;
use super::load::Load;
use super::memory::Memory;
use crate::context::Context;
use crate::effect::{Effect, Note};
use crate::replacement::{self, Need, Process};

/// How long interrupted jobs get for their `ensure` blocks, as in Sidekiq.
const INTERRUPT_GRACE: Duration = Duration::from_secs(3);
/// The least time that shutdown and exit hooks get, whatever the shutdown timeout.
const HOOKS_GRACE: Duration = Duration::from_secs(5);

/// In the order in which a runner passes through them, though it may skip some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Loading,
    /// It waits for its predecessor's shutdown hooks.
    Loaded,
    /// Its start-up hooks are running.
    Starting,
    Serving,
    /// It gets no more jobs, and leaves when it has none.
    Draining,
    /// Its jobs have been told that their time is up.
    Interrupting,
    Exiting,
    Killed,
}

/// Why a runner ended with jobs in it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cause {
    Stop,
    StuckJob,
    Memory,
    /// Its successor could not start beside it.
    Successor,
    Freeze,
    /// It ended by itself, like this.
    Crash(String),
}

pub(super) struct Runner {
    pub id: RunnerId,
    pub kind: Kind,
    pub launched: Moment,
    pub need: Need,
    pub liveness: Liveness,
    pub memory: Memory,
    /// Whether it has ever been ready.
    pub has_served: bool,
    /// How many jobs it has started.
    pub starts: u64,
    /// Whether it has nothing left to do that must come before its successor's start-up hooks.
    pub has_shut_down: bool,
    /// The ports and locks that it was last seen to have.
    pub claims: Vec<String>,
    /// Whether it was launched beside another of its kind, and has given no other reason should it fail to start.
    pub is_beside: bool,
    /// Whether it has had TERM, after which it starts no job.
    pub is_signalled: bool,
    /// When it must be gone because the pool is stopping, and when to make room for its successor.
    pub stop_by: Option<Moment>,
    pub evict_by: Option<Moment>,
    stage: Stage,
    since: Moment,
    cause: Option<Cause>,
}

impl Runner {
    pub fn new(id: RunnerId, kind: Kind, now: Moment) -> Self {
        Self {
            id,
            kind,
            launched: now,
            need: Need::None,
            liveness: Liveness::default(),
            memory: Memory::default(),
            has_served: false,
            starts: 0,
            has_shut_down: kind == Kind::Native,
            claims: Vec::new(),
            is_beside: false,
            is_signalled: false,
            stop_by: None,
            evict_by: None,
            stage: Stage::Loading,
            since: now,
            cause: None,
        }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// When it entered its stage.
    pub fn since(&self) -> Moment {
        self.since
    }

    /// Why it is being ended, if it is.
    pub fn cause(&self) -> Option<Cause> {
        self.cause.clone()
    }

    pub fn is_booting(&self) -> bool {
        self.stage < Stage::Serving
    }

    /// What a replacement needs to know of it.
    pub fn as_process(&self, load: &Load, replace: Replace) -> Process<RunnerId> {
        let stage = match self.stage {
            Stage::Loading => replacement::Stage::Loading,
            Stage::Loaded => replacement::Stage::Loaded,
            Stage::Starting | Stage::Serving => replacement::Stage::Started,
            Stage::Draining if self.evict_by.is_none() => replacement::Stage::Retired,
            Stage::Draining | Stage::Interrupting | Stage::Exiting | Stage::Killed => replacement::Stage::Leaving,
        };
        Process {
            id: self.id,
            stage,
            has_shut_down: self.has_shut_down,
            has_claims: !self.claims.is_empty() && replace != Replace::Overlap,
            is_protected: load.is_isolating,
            work: (load.jobs > 0).then_some(load.work),
        }
    }

    /// Says whether that was a step forward. No runner goes back.
    pub fn enter(&mut self, stage: Stage, now: Moment) -> bool {
        let is_forward = stage > self.stage;
        if is_forward {
            self.stage = stage;
            self.since = now;
        }
        is_forward
    }

    /// Gives it no more jobs. As in Sidekiq, its shutdown hooks fire now, and not after those jobs.
    pub fn drain(&mut self, cx: &mut Context<'_>) {
        if self.is_booting() {
            self.kill(cx, Cause::Stop);
        } else if self.enter(Stage::Draining, cx.now) && self.kind == Kind::Ruby {
            cx.order(self.id, Order::Quiet);
            cx.order(self.id, Order::Shutdown);
        }
    }

    pub fn kill(&mut self, cx: &mut Context<'_>, cause: Cause) {
        if self.enter(Stage::Killed, cx.now) {
            self.cause.get_or_insert(cause);
            cx.emit(Effect::Kill(self.id));
        }
    }

    /// Takes whatever step its time has come for. Without `has_successor`, none is on its way.
    pub fn tend(&mut self, cx: &mut Context<'_>, load: &Load, has_successor: bool) {
        if matches!(self.stage, Stage::Serving | Stage::Draining)
            && let Some(silence) = self.liveness.tend(cx, self.id, load)
        {
            cx.note(Note::Frozen(self.id, silence));
            self.kill(cx, if load.stuck > 0 { Cause::StuckJob } else { Cause::Freeze });
        }
        if self.stage == Stage::Serving && self.must_stop_serving(cx, load, has_successor) {
            self.drain(cx);
        }
        if self.stage == Stage::Draining {
            self.see_out(cx, load);
        }
        if matches!(self.stage, Stage::Draining | Stage::Interrupting) && load.jobs == 0 {
            self.cause.get_or_insert(Cause::Stop);
            self.enter(Stage::Exiting, cx.now);
            cx.order(self.id, Order::Exit);
        }
        match self.stage {
            Stage::Loading | Stage::Starting if cx.is_due(self.since + cx.config.settings.boot_timeout) => {
                cx.note(Note::BootTimedOut(self.id));
                self.kill(cx, Cause::Freeze);
            }
            Stage::Interrupting if cx.is_due(self.since + INTERRUPT_GRACE) => self.kill(cx, Cause::Stop),
            Stage::Exiting if cx.is_due(self.hooks_deadline(cx.config.shutdown_timeout)) => {
                cx.note(Note::HooksTimedOut(self.id));
                self.kill(cx, Cause::Stop);
            }
            _ => {}
        }
    }

    /// Kills it if its shutdown hooks keep a successor waiting for too long.
    pub fn hurry_hooks(&mut self, cx: &mut Context<'_>, load: &Load) {
        let is_late = self.stage == Stage::Draining
            && !self.has_shut_down
            && cx.is_due(self.hooks_deadline(cx.config.shutdown_timeout));
        // A job that holds Ruby's lock holds up the hooks too, and has been cut short often enough.
        if is_late && !load.is_isolating {
            cx.note(Note::HooksTimedOut(self.id));
            self.kill(cx, Cause::Successor);
        }
    }

    /// Gives its jobs the shutdown timeout, since a successor cannot start until it is gone.
    pub fn evict(&mut self, cx: &mut Context<'_>, load: &Load) {
        let timeout = cx.config.shutdown_timeout;
        if load.jobs > 0 {
            cx.note(Note::Evicting(self.id, timeout));
        }
        self.drain(cx);
        self.evict_by = Some(cx.now + timeout);
        self.tend(cx, load, false);
    }

    /// When the shutdown or exit hooks that began with this stage have had their time.
    fn hooks_deadline(&self, timeout: Duration) -> Moment {
        self.stop_by.unwrap_or(self.since + timeout).max(self.since + HOOKS_GRACE)
    }

    /// An unfit runner works until its successor is ready, within reason.
    fn must_stop_serving(&self, cx: &mut Context<'_>, load: &Load, has_successor: bool) -> bool {
        let has_waited = load.stuck_since.is_some_and(|since| cx.is_due(since + cx.config.shutdown_timeout));
        let is_unfit = load.stuck > 0 || self.memory.is_over();
        has_waited || self.memory.is_far_over() || (is_unfit && !has_successor)
    }

    /// Cuts a draining runner's jobs short when the first of its deadlines comes.
    fn see_out(&mut self, cx: &mut Context<'_>, load: &Load) {
        if load.stuck > 0 && load.stuck == load.jobs && self.has_shut_down {
            return self.kill(cx, Cause::StuckJob);
        }
        let timeout = cx.config.shutdown_timeout;
        let killer_wait =
            cx.config.settings.memory_limit.and_then(|limit| limit.wait).filter(|_| self.memory.is_over());
        let deadlines = [
            (self.stop_by, Cause::Stop),
            (self.memory.runaway_deadline(), Cause::Memory),
            (killer_wait.map(|wait| self.since + wait + timeout), Cause::Memory),
            (load.stuck_since.map(|stuck| stuck.max(self.since) + timeout), Cause::StuckJob),
            (self.evict_by, Cause::Successor),
        ];
        let passed = deadlines.into_iter().find(|(deadline, _)| deadline.is_some_and(|deadline| cx.is_due(deadline)));
        if let Some((_, cause)) = passed.filter(|_| load.jobs > 0) {
            let is_stop = cause == Cause::Stop;
            cx.note(Note::Interrupting { runner: self.id, count: load.jobs, cause: cause.to_string(), is_stop });
            cx.order(self.id, Order::Interrupt);
            self.cause = Some(cause);
            self.enter(Stage::Interrupting, cx.now);
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stop => "a stop",
            Self::StuckJob => "a job that is stuck past its time limit",
            Self::Memory => "the memory limit",
            Self::Successor => "the need for a new runner",
            Self::Freeze => "a frozen runner",
            Self::Crash(how) => how,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    /// The second at which a serving runner enters each further stage, under a load that never changes.
    fn course(jobs: usize, stuck: usize, has_successor: bool) -> Vec<(u64, Stage)> {
        let mut bench = Bench::new();
        let mut runner = Runner::new(RunnerId::FIRST, Kind::Ruby, bench.now);
        runner.enter(Stage::Serving, bench.now);
        let stuck_since = Some(bench.now).filter(|_| stuck > 0);
        let load = Load { jobs, executing: jobs, stuck, stuck_since, ..Load::default() };
        let mut stages = Vec::new();
        for second in 1..100 {
            let before = runner.stage;
            runner.tend(&mut bench.after(1.0), &load, has_successor);
            runner.liveness.pong(bench.now);
            runner.has_shut_down = runner.stage >= Stage::Draining;
            stages.extend((runner.stage != before).then_some((second, runner.stage)));
        }
        stages
    }

    #[test]
    fn a_stuck_job_ends_its_runner_at_a_deadline_or_as_soon_as_it_is_alone() {
        use Stage::{Draining, Interrupting, Killed};
        assert_eq!(course(3, 0, false), []);
        assert_eq!(course(3, 1, true), [(25, Draining), (50, Interrupting), (53, Killed)]);
        assert_eq!(course(3, 1, false), [(1, Draining), (26, Interrupting), (29, Killed)]);
        assert_eq!(course(2, 2, false), [(1, Draining), (2, Killed)]);
    }

    fn serving(bench: &Bench) -> Runner {
        let mut runner = Runner::new(RunnerId::FIRST, Kind::Ruby, bench.now);
        runner.enter(Stage::Serving, bench.now);
        runner
    }

    #[test]
    fn a_frozen_runner_is_killed_and_a_stuck_job_takes_the_blame() {
        for (stuck, cause) in [(0, Cause::Freeze), (1, Cause::StuckJob)] {
            let mut bench = Bench::new();
            let mut runner = serving(&bench);
            for seconds in [0.0, 10.0] {
                runner.tend(&mut bench.after(seconds), &Load { jobs: 2, stuck, ..Load::default() }, true);
            }
            assert_eq!((bench.seen(), runner.cause()), ("Ping Silent Frozen Kill".into(), Some(cause)));
        }
    }

    #[test]
    fn a_runner_over_its_memory_works_until_its_successor_comes_and_its_jobs_get_the_killers_wait() {
        let (mut bench, second) = (Bench::new(), Duration::from_secs(1));
        let limit = posse_config::MemoryLimit {
            hard: Some(100),
            soft: None,
            grace: second,
            interval: second,
            wait: Some(second * 10),
        };
        bench.settings().memory_limit = Some(limit);
        let (mut runner, load) = (serving(&bench), Load { jobs: 1, executing: 1, ..Load::default() });
        runner.memory.weigh(101, limit, bench.now);
        let stages = [(0.0, true), (0.0, false), (34.9, false), (0.1, false)].map(|(seconds, has_successor)| {
            runner.tend(&mut bench.after(seconds), &load, has_successor);
            runner.stage
        });
        assert_eq!(stages, [Stage::Serving, Stage::Draining, Stage::Draining, Stage::Interrupting]);
        assert_eq!(runner.cause(), Some(Cause::Memory));
    }

    #[test]
    fn shutdown_hooks_that_keep_a_successor_waiting_get_at_least_five_seconds() {
        for (has_shut_down, is_isolating, effects) in
            [(false, false, "HooksTimedOut Kill"), (true, false, ""), (false, true, "")]
        {
            let mut bench = Bench::new();
            bench.config.shutdown_timeout = Duration::ZERO;
            let (mut runner, load) = (serving(&bench), Load { is_isolating, ..Load::default() });
            runner.hurry_hooks(&mut bench.after(60.0), &load);
            runner.drain(&mut bench.cx());
            assert_eq!(bench.seen(), "Quiet Shutdown");
            runner.has_shut_down = has_shut_down;
            let seen = [4.9, 0.1].map(|seconds| {
                runner.hurry_hooks(&mut bench.after(seconds), &load);
                bench.seen()
            });
            assert_eq!(seen, ["", effects]);
        }
    }

    #[test]
    fn an_eviction_is_logged_only_if_it_puts_jobs_at_risk() {
        for (jobs, effects) in [(0, "Quiet Shutdown Ping Exit"), (1, "Evicting Quiet Shutdown Ping")] {
            let mut bench = Bench::new();
            let mut runner = serving(&bench);
            runner.evict(&mut bench.cx(), &Load { jobs, ..Load::default() });
            assert_eq!((bench.seen().as_str(), runner.evict_by), (effects, Some(bench.now + Duration::from_secs(25))));
        }
    }
}
