//! All of a pool's runners. Of each kind at most one serves and one is on its way; the others are leaving.
//!
//! The app must see one Sidekiq process that is restarted now and then. So a successor loads while its predecessor
//! works, and fires its start-up hooks only when that one has finished its shutdown hooks or died.

use std::time::Duration;

use posse_job::suspect::Suspect;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{Moment, RunnerId};

use super::plan::{Census, Need, Plan, plan};
use super::runner::{Cause, Runner, Stage};
use super::{backoff::Backoff, load::Load};
use crate::effect::{Effect, Note};
use crate::jobs::{self, Jobs};
use crate::{context::Context, input::Sample};

/// How long a runner is kept clear for a suspect, before or during its run, until another is started beside it.
const ISOLATION_PATIENCE: Duration = Duration::from_secs(2);
/// A replacement that can wait comes no sooner than this after the last, nor than ten times the length of a boot.
const EVENTUAL_SPACING: Duration = Duration::from_secs(30);

pub(crate) struct Runners {
    all: Vec<Runner>,
    last_id: RunnerId,
    backoff: Backoff,
    next_launch: Moment,
    last_eventual: Option<Moment>,
    last_boot: Duration,
}

/// A runner that has gone.
pub(crate) struct Departure {
    pub cause: Cause,
    pub starts: u64,
}

impl Runners {
    pub fn new(cx: &Context<'_>) -> Self {
        let mut first = Runner::new(RunnerId::FIRST, cx.config.kinds[0], cx.now);
        first.enter(Stage::Loaded, cx.now);
        Self {
            all: vec![first],
            last_id: RunnerId::FIRST,
            backoff: Backoff::new(cx.config.settings.max_backoff),
            next_launch: cx.now,
            last_eventual: None,
            last_boot: Duration::ZERO,
        }
    }

    // ---- What the rest of the engine asks

    /// The runner of this kind that can be given jobs.
    pub fn serving(&self, kind: Kind) -> Option<RunnerId> {
        self.at(kind, Stage::Serving).filter(|runner| !runner.pulse.is_silent()).map(|runner| runner.id)
    }

    pub fn is_complete(&self, kinds: &[Kind]) -> bool {
        kinds.iter().all(|kind| self.serving(*kind).is_some())
    }

    /// Whether the one that serves is fit to be a suspect's only company.
    pub fn is_fit(&self, kind: Kind) -> bool {
        self.at(kind, Stage::Serving).is_some_and(|runner| runner.need < Need::Urgent)
    }

    /// Whether a fresh runner can be had without ending another.
    pub fn has_spare(&self, cx: &Context<'_>, kind: Kind) -> bool {
        self.has_successor(kind) || self.of(kind).count() < cx.config.settings.max_app_copies
    }

    /// Whether a suspect that has waited since then is still best served by giving the runner no other jobs.
    pub fn is_clearing(&self, cx: &Context<'_>, kind: Kind, since: Moment) -> bool {
        cx.now < since + ISOLATION_PATIENCE || !self.has_spare(cx, kind)
    }

    /// Whether that suspect would do better in another pool, because this one has no room for a further runner.
    pub fn cannot_isolate(&self, cx: &mut Context<'_>, kind: Kind, since: Moment) -> bool {
        cx.is_due(since + ISOLATION_PATIENCE) && cx.config.settings.max_app_copies > 1 && !self.has_spare(cx, kind)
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
        self.with(id, |runner| runner.pulse.hear(cx, id));
    }

    pub fn pong(&mut self, id: RunnerId, now: Moment) {
        self.with(id, |runner| runner.pulse.pong(now));
    }

    pub fn loaded(&mut self, id: RunnerId, now: Moment) {
        self.with(id, |runner| runner.enter(Stage::Loaded, now));
    }

    pub fn ready(&mut self, cx: &mut Context<'_>, id: RunnerId) {
        let Some(runner) = self.all.iter_mut().find(|runner| runner.id == id) else { return };
        if runner.enter(Stage::Serving, cx.now) {
            runner.pulse.pong(cx.now);
            self.last_boot = cx.now - runner.launched;
            cx.note(Note::RunnerReady(id));
        }
    }

    pub fn shut_down(&mut self, id: RunnerId) {
        self.with(id, |runner| runner.has_shut_down = true);
    }

    pub fn started_job(&mut self, id: RunnerId) {
        self.with(id, |runner| runner.starts += 1);
    }

    /// A job that was sent at this moment to a free thread has been taken back.
    pub fn missed_start(&mut self, cx: &mut Context<'_>, id: RunnerId, sent: Moment) {
        self.with(id, |runner| {
            if runner.stage() == Stage::Serving && runner.pulse.was_prompt(sent, cx.now) {
                cx.note(Note::Stalled(id));
                runner.drain(cx);
            }
        });
    }

    pub fn taint(&mut self, id: RunnerId) {
        self.with(id, |runner| runner.need = runner.need.max(Need::Eventual));
    }

    /// Somebody told the runner itself to stop, as in-process memory killers do.
    pub fn signalled(&mut self, cx: &mut Context<'_>, id: RunnerId) {
        self.with(id, |runner| {
            if runner.stage() == Stage::Serving {
                cx.note(Note::Signalled(id));
                runner.drain(cx);
            }
        });
    }

    pub fn sampled(&mut self, cx: &mut Context<'_>, jobs: &Jobs, id: RunnerId, sample: Sample) {
        self.with(id, |runner| {
            runner.pulse.is_stopped = sample.is_stopped;
            // An app that is over the limit as soon as it has loaded still gets some work done.
            let limit =
                cx.config.settings.memory_limit.filter(|_| runner.starts > 0 && runner.stage() < Stage::Exiting);
            if let Some(excess) = limit.and_then(|limit| runner.weight.weigh(sample.resident_bytes, limit, cx.now)) {
                let running = jobs.iter().filter(|held| held.runner() == Some(id) && held.is_running());
                let running = running.map(|held| held.job.clone()).collect();
                cx.note(Note::OverMemory { runner: id, bytes: excess.bytes, limit: excess.limit, running });
                runner.need = Need::Urgent;
            }
        });
    }

    pub fn exited(&mut self, now: Moment, id: RunnerId, how: String) -> Option<Departure> {
        let runner = self.all.remove(self.all.iter().position(|runner| runner.id == id)?);
        let cause = runner.cause().unwrap_or(Cause::Crash(how));
        if matches!(cause, Cause::Crash(_) | Cause::Freeze) && runner.stage() != Stage::Draining {
            let worked = if runner.stage() == Stage::Serving { now - runner.since() } else { Duration::ZERO };
            self.next_launch = now + self.backoff.next(worked);
        }
        Some(Departure { cause, starts: runner.starts })
    }

    // ---- What happens to all

    pub fn forgive(&mut self, now: Moment) {
        self.all.iter_mut().for_each(|runner| runner.pulse.forgive(now));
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
            let runner = &mut self.all[index];
            let load = Load::of(runner.id, jobs, cx.now);
            if load.stuck > 0 {
                runner.need = Need::Urgent;
            }
            runner.tend(cx, &load, has_successor);
        }
        for kind in cx.config.kinds.iter().filter(|_| is_wanted) {
            self.provide(cx, jobs, *kind);
            self.hand_over(cx, jobs, *kind);
        }
    }

    fn provide(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        let serving = self.at(kind, Stage::Serving);
        let census = Census {
            need: serving.map_or(Need::Urgent, |runner| self.need(cx, jobs, runner)),
            has_successor: self.has_successor(kind),
            copies: self.of(kind).count(),
            max_copies: cx.config.settings.max_app_copies,
            is_idle: serving.is_none_or(|runner| Load::of(runner.id, jobs, cx.now).jobs == 0),
        };
        let plan = plan(census);
        if plan != Plan::Keep && census.need == Need::Eventual {
            self.last_eventual = Some(cx.now);
        }
        match plan {
            Plan::Keep => {}
            Plan::MakeRoom => self.make_room(cx, jobs, kind),
            Plan::Launch if cx.is_due(self.next_launch) => {
                self.all.iter_mut().filter(|runner| runner.kind == kind).for_each(|runner| runner.evict_by = None);
                self.last_id.0 += 1;
                self.all.push(Runner::new(self.last_id, kind, cx.now));
                cx.emit(Effect::Launch(self.last_id, kind));
            }
            Plan::Launch => {}
        }
    }

    fn need(&self, cx: &mut Context<'_>, jobs: &Jobs, runner: &Runner) -> Need {
        let spacing = EVENTUAL_SPACING.max(10 * self.last_boot);
        let own = match runner.need {
            Need::Eventual if self.last_eventual.is_some_and(|last| !cx.is_due(last + spacing)) => Need::None,
            need => need,
        };
        let Some(lone) = jobs.lone().filter(|lone| lone.kind == runner.kind) else { return own };
        let is_in_the_way = match lone.stage() {
            jobs::Stage::Isolating => Load::of(runner.id, jobs, cx.now).jobs > 0,
            jobs::Stage::Running if lone.runner() == Some(runner.id) => {
                let probation = Suspect::of(&lone.job).and_then(|suspect| suspect.probation());
                probation.is_none_or(|probation| lone.since() + probation > cx.now + self.last_boot)
            }
            _ => false,
        };
        if is_in_the_way && cx.is_due(lone.since() + ISOLATION_PATIENCE) { own.max(Need::Isolation) } else { own }
    }

    /// Chooses the runner whose end loses the least work, unless one is on its way out already.
    fn make_room(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        if self.of(kind).any(|runner| runner.stage() > Stage::Draining || runner.evict_by.is_some()) {
            return;
        }
        let loads = self.of(kind).map(|runner| (runner, Load::of(runner.id, jobs, cx.now)));
        let victim = loads.filter(|(_, load)| !load.is_isolating).min_by_key(|(runner, load)| (load.work, runner.id));
        let Some((id, has_jobs)) = victim.map(|(runner, load)| (runner.id, load.jobs > 0)) else { return };
        let timeout = cx.config.shutdown_timeout;
        if has_jobs {
            cx.note(Note::Evicting(id, timeout));
        }
        self.with(id, |runner| {
            runner.drain(cx);
            runner.evict_by = Some(cx.now + timeout);
            runner.tend(cx, &Load::of(id, jobs, cx.now), false);
        });
    }

    fn hand_over(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        let Some(successor) = self.at(kind, Stage::Loaded).map(|runner| runner.id) else { return };
        let mut is_clear = true;
        for runner in self.all.iter_mut().filter(|runner| runner.kind == kind && runner.id != successor) {
            runner.drain(cx);
            is_clear &= runner.has_shut_down;
            let is_late =
                runner.stage() == Stage::Draining && cx.is_due(runner.hooks_deadline(cx.config.shutdown_timeout));
            // A job that holds Ruby's lock holds up the hooks too, and has been cut short often enough.
            if is_late && !runner.has_shut_down && !Load::of(runner.id, jobs, cx.now).is_isolating {
                cx.note(Note::HooksTimedOut(runner.id));
                runner.kill(cx, Cause::Successor);
            }
        }
        if is_clear {
            self.with(successor, |runner| runner.enter(Stage::Starting, cx.now));
            let threads = cx.config.capsules.iter().map(|capsule| capsule.concurrency).sum();
            cx.order(successor, Order::Start { threads });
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[test]
    fn a_successor_loads_beside_its_predecessor_and_starts_after_its_shutdown_hooks() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let (mut runners, old, new) = (Runners::new(&bench.cx()), RunnerId::FIRST, RunnerId(2));
        runners.ready(&mut bench.cx(), old);
        bench.run(&mut jobs, 1, "");
        runners.taint(old);
        runners.tend(&mut bench.cx(), &jobs, true);
        assert!(bench.saw("Launch") && runners.serving(Kind::Ruby) == Some(old));

        runners.loaded(new, bench.now);
        runners.tend(&mut bench.cx(), &jobs, true);
        assert!(bench.saw("Shutdown"));
        runners.tend(&mut bench.after(1.0), &jobs, true);
        assert!(!bench.saw("Start"));

        runners.shut_down(old);
        runners.tend(&mut bench.cx(), &jobs, true);
        assert!(bench.saw("Start"));
        runners.ready(&mut bench.cx(), new);
        assert_eq!((runners.serving(Kind::Ruby), runners.started().count()), (Some(new), 2));
    }
}
