//! All of a pool's runners. Of each kind at most one serves and one is on its way; the others are leaving.

mod succession;
#[cfg(test)]
mod tests;

use std::time::Duration;

use posse_job::Job;
use posse_job::retry::Failure;
use posse_protocol::hosted::BootFault;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Moment, RunnerId};

use super::load::Load;
use super::overlap::Overlap;
use super::runner::{Cause, Runner, Stage};
use crate::backoff::Backoff;
use crate::context::Context;
use crate::effect::{Note, Reason};
use crate::input::{Sample, SpareMemory};
use crate::jobs::Jobs;
use crate::replacement::Need;

/// How long a runner is kept clear for a suspect, before or during its run, until another is started beside it.
const ISOLATION_PATIENCE: Duration = Duration::from_secs(2);
/// How long the pool waits before it replaces a runner that got TERM. The same signal may be on its way to the pool,
/// and a pool that is stopping needs no new runner.
const SIGNAL_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Runners {
    all: Vec<Runner>,
    last_id: RunnerId,
    backoff: Backoff,
    next_launch: Moment,
    last_eventual: Option<Moment>,
    last_boot: Duration,
    overlap: Overlap,
    /// Why the next runner of each [`Kind`] will be launched.
    reasons: [Option<Reason>; 2],
    /// Whether another pool may be waiting for the shutdown hooks of them all.
    is_retiring: bool,
}

/// A runner that has gone.
pub(crate) struct Departure {
    pub cause: Cause,
    pub starts: u64,
    /// Whether it never became ready.
    pub was_booting: bool,
}

impl Runners {
    pub fn new(cx: &Context<'_>) -> Self {
        let mut first = Runner::new(RunnerId::FIRST, cx.config.kinds[0], cx.now);
        first.enter(Stage::Starting, cx.now);
        Self {
            all: vec![first],
            last_id: RunnerId::FIRST,
            backoff: Backoff::new(cx.config.settings.max_backoff),
            next_launch: cx.now,
            last_eventual: None,
            last_boot: Duration::ZERO,
            overlap: Overlap::default(),
            reasons: [None, None],
            is_retiring: false,
        }
    }

    // ---- What the rest of the engine asks

    /// The runner of this kind that can be given jobs.
    pub fn serving(&self, kind: Kind) -> Option<RunnerId> {
        self.at(kind, Stage::Serving).filter(|runner| !runner.liveness.is_silent()).map(|runner| runner.id)
    }

    pub fn is_complete(&self, kinds: &[Kind]) -> bool {
        kinds.iter().all(|kind| self.serving(*kind).is_some())
    }

    /// Whether the one that serves is fit to be a suspect's only company.
    pub fn is_fit(&self, kind: Kind) -> bool {
        self.at(kind, Stage::Serving).is_some_and(|runner| runner.need < Need::Urgent)
    }

    pub fn max_copies(&self, cx: &Context<'_>, kind: Kind) -> usize {
        if kind == Kind::Native || self.overlap.is_allowed(cx) { cx.config.settings.max_app_copies } else { 1 }
    }

    /// Whether it is the one that stands for the Sidekiq process now.
    pub fn is_current(&self, id: RunnerId) -> bool {
        self.all.iter().any(|runner| runner.id == id && matches!(runner.stage(), Stage::Starting | Stage::Serving))
    }

    /// `None` until all have finished their shutdown hooks.
    pub fn claims_after_shutdown(&self) -> Option<Vec<String>> {
        let claims = self.of(Kind::Ruby).flat_map(|runner| runner.claims.clone());
        self.all.iter().all(|runner| runner.has_shut_down).then(|| claims.collect())
    }

    /// Whether a fresh runner can be had without ending another.
    pub fn has_spare(&self, cx: &Context<'_>, kind: Kind) -> bool {
        self.has_successor(kind) || self.of(kind).count() < self.max_copies(cx, kind)
    }

    /// Whether a suspect that has waited since then is still best served by giving the runner no other jobs.
    pub fn is_clearing(&self, cx: &Context<'_>, kind: Kind, since: Moment) -> bool {
        cx.now < since + ISOLATION_PATIENCE || !self.has_spare(cx, kind)
    }

    /// Whether that suspect would do better in another pool, because this one has no room for a further runner.
    pub fn cannot_isolate(&self, cx: &mut Context<'_>, kind: Kind, since: Moment) -> bool {
        cx.is_due(since + ISOLATION_PATIENCE) && self.max_copies(cx, kind) > 1 && !self.has_spare(cx, kind)
    }

    pub fn kind_of(&self, id: RunnerId) -> Option<Kind> {
        self.all.iter().find(|runner| runner.id == id).map(|runner| runner.kind)
    }

    pub fn is_silent(&self, id: RunnerId) -> bool {
        self.all.iter().any(|runner| runner.id == id && runner.liveness.is_silent())
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Those that may have jobs.
    pub fn started(&self) -> impl Iterator<Item = RunnerId> {
        self.all.iter().filter(|runner| !runner.is_booting()).map(|runner| runner.id)
    }

    // ---- What happens to one

    pub fn heard(&mut self, cx: &mut Context<'_>, id: RunnerId) {
        self.with(id, |runner| runner.liveness.hear(cx, id));
    }

    pub fn pong(&mut self, id: RunnerId, now: Moment) {
        self.with(id, |runner| runner.liveness.pong(now));
    }

    pub fn loaded(&mut self, id: RunnerId, now: Moment) {
        self.with(id, |runner| runner.enter(Stage::Loaded, now));
    }

    pub fn ready(&mut self, cx: &mut Context<'_>, id: RunnerId) {
        let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id) else { return };
        if runner.enter(Stage::Serving, cx.now) {
            runner.liveness.pong(cx.now);
            runner.is_beside = false;
            runner.has_served = true;
            self.last_boot = cx.now - runner.launched;
            if runner.kind == Kind::Ruby {
                self.overlap.started();
            }
            self.reasons[runner.kind as usize] = None;
            cx.note(Note::RunnerReady(id));
            if runner.is_signalled {
                self.signalled(cx, id);
            }
        }
    }

    pub fn claimed(&mut self, cx: &mut Context<'_>, id: RunnerId, claims: Vec<String>) {
        let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id && runner.kind == Kind::Ruby) else {
            return;
        };
        if !claims.is_empty() {
            self.overlap.rule_out(cx, format!("has {}", claims.join(" and ")));
        }
        runner.claims = claims;
    }

    pub fn refused(&mut self, cx: &mut Context<'_>, id: RunnerId, failure: Box<Failure>) {
        let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id) else { return };
        let fault = BootFault::of(&failure);
        if fault == BootFault::Clash && runner.is_beside {
            self.overlap.rule_out(cx, format!("cannot start beside its old copy ({})", failure.message));
        }
        runner.is_beside &= fault == BootFault::Unknown;
        cx.note(Note::RunnerRefused(failure));
    }

    pub fn shut_down(&mut self, id: RunnerId) {
        self.with(id, |runner| runner.has_shut_down = true);
    }

    pub fn started_job(&mut self, id: RunnerId) {
        self.with(id, |runner| runner.starts += 1);
    }

    /// A job that was sent at this moment to a free thread has been taken back.
    pub fn missed_start(&mut self, cx: &mut Context<'_>, id: RunnerId, sent: Moment) {
        let is_stalled = |runner: &Runner| runner.stage() == Stage::Serving && runner.liveness.was_prompt(sent, cx.now);
        if self.all.iter().any(|runner| runner.id == id && is_stalled(runner)) {
            cx.note(Note::Stalled(id));
            self.condemn(id, Need::Urgent, Reason::Stalled);
            self.with(id, |runner| runner.drain(cx));
        }
    }

    /// An exception has been raised in this job's thread.
    pub fn taint(&mut self, id: RunnerId, job: &Job, exception: &Failure) {
        self.condemn(id, Need::Eventual, Reason::StoppedJob(job.clone(), exception.class.clone()));
    }

    /// Somebody told the runner itself to stop, as in-process memory killers do.
    pub fn signalled(&mut self, cx: &mut Context<'_>, id: RunnerId) {
        self.with(id, |runner| runner.is_signalled = true);
        if self.all.iter().any(|runner| runner.id == id && runner.stage() == Stage::Serving) {
            self.condemn(id, Need::Urgent, Reason::Signalled);
            self.with(id, |runner| runner.drain(cx));
            self.next_launch = self.next_launch.max(cx.now + SIGNAL_PAUSE);
        }
    }

    pub fn sampled(&mut self, cx: &mut Context<'_>, jobs: &Jobs, id: RunnerId, sample: Sample) {
        let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id) else { return };
        runner.liveness.is_stopped = sample.is_stopped;
        // An app that is over the limit as soon as it has loaded still gets some work done.
        let limit = cx.config.settings.memory_limit.filter(|_| runner.starts > 0 && runner.stage() < Stage::Exiting);
        if let Some(excess) = limit.and_then(|limit| runner.memory.weigh(sample.resident_bytes, limit, cx.now)) {
            let running = jobs.iter().filter(|held| held.runner() == Some(id) && held.is_running());
            let running = running.map(|held| held.job.clone()).collect();
            cx.note(Note::OverMemory { runner: id, bytes: excess.bytes, limit: excess.limit, running });
            self.condemn(id, Need::Urgent, Reason::Memory);
        }
    }

    pub fn exited(&mut self, cx: &mut Context<'_>, id: RunnerId, how: String) -> Option<Departure> {
        let now = cx.now;
        let runner = self.all.remove(self.all.iter().position(|runner| runner.id == id)?);
        let cause = runner.cause().unwrap_or(Cause::Crash(how));
        if runner.stage() <= Stage::Serving {
            let reason = if runner.has_served { Reason::Crash(cause.to_string()) } else { Reason::FailedStart };
            self.reasons[runner.kind as usize] = Some(reason);
        }
        if matches!(cause, Cause::Crash(_) | Cause::Freeze) && runner.stage() != Stage::Draining {
            let worked = if runner.stage() == Stage::Serving { now - runner.since() } else { Duration::ZERO };
            self.next_launch = now + self.backoff.next(worked);
            if runner.is_beside && runner.kind == Kind::Ruby {
                self.overlap.failed_beside(cx);
            }
        }
        Some(Departure { cause, starts: runner.starts, was_booting: !runner.has_served })
    }

    // ---- What happens to all

    pub fn measured(&mut self, memory: SpareMemory) {
        self.overlap.memory = memory;
    }

    pub fn forgive(&mut self, now: Moment) {
        self.all.iter_mut().for_each(|runner| runner.liveness.forgive(now));
    }

    pub fn quiet(&mut self, cx: &mut Context<'_>) {
        for runner in &mut self.all {
            runner.evict_by = None;
            if runner.is_booting() {
                runner.kill(cx, Cause::Stop);
            } else {
                cx.order(runner.id, Order::Quiet);
            }
        }
    }

    /// Sees them all out, by the deadline if there is one.
    pub fn stop(&mut self, cx: &mut Context<'_>, deadline: Option<Moment>) {
        self.is_retiring = deadline.is_none();
        for runner in &mut self.all {
            runner.drain(cx);
            runner.stop_by = deadline;
            // To Rust workers, which have no hooks, this says that their time is limited.
            if runner.kind == Kind::Native && deadline.is_some() {
                cx.order(runner.id, Order::Shutdown);
            }
        }
    }

    pub fn kill(&mut self, cx: &mut Context<'_>) {
        self.all.iter_mut().for_each(|runner| runner.kill(cx, Cause::Stop));
    }

    /// Moves each runner on, and with `is_wanted` brings about the runners that there should be.
    pub fn tend(&mut self, cx: &mut Context<'_>, jobs: &Jobs, is_wanted: bool) {
        for index in 0..self.all.len() {
            let has_successor = is_wanted && self.has_spare(cx, self.all[index].kind);
            let load = Load::of(self.all[index].id, jobs, cx.now);
            if load.stuck > 0 {
                self.condemn(self.all[index].id, Need::Urgent, Reason::StuckJob);
            }
            let runner = &mut self.all[index];
            let was_current = runner.stage() <= Stage::Serving;
            runner.tend(cx, &load, has_successor);
            if was_current && runner.cause() == Some(Cause::Freeze) {
                let reason = if runner.has_served { Reason::Frozen } else { Reason::FailedStart };
                self.reasons[runner.kind as usize] = Some(reason);
            }
            if self.is_retiring {
                runner.hurry_hooks(cx, &load);
            }
        }
        for kind in cx.config.kinds.iter().filter(|_| is_wanted) {
            self.replace(cx, jobs, *kind);
        }
    }

    /// Raises a runner's need for a successor. The reason counts only if this is the runner that serves.
    fn condemn(&mut self, id: RunnerId, need: Need, reason: Reason) {
        if let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id && need > runner.need) {
            runner.need = need;
            if runner.stage() == Stage::Serving {
                self.reasons[runner.kind as usize] = Some(reason);
            }
        }
    }

    fn of(&self, kind: Kind) -> impl Iterator<Item = &Runner> {
        self.all.iter().filter(move |runner| runner.kind == kind)
    }

    fn at(&self, kind: Kind, stage: Stage) -> Option<&Runner> {
        self.of(kind).find(|runner| runner.stage() == stage)
    }

    fn has_successor(&self, kind: Kind) -> bool {
        self.of(kind).any(Runner::is_booting)
    }

    fn with<T>(&mut self, id: RunnerId, change: impl FnOnce(&mut Runner) -> T) {
        if let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id) {
            change(runner);
        }
    }
}
