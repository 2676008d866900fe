//! One step of the supervisor: hear what has happened, act on deadlines, and bring about the children that are wanted.

mod health;

use std::sync::Arc;
use std::time::Duration;

use posse_config::Settings;
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::AppSignal;
use posse_protocol::{Moment, Now};

use crate::callers::{Awaited, Callers};
use crate::child::{Child, Fault, MARGIN, SILENT, State};
use crate::cluster::Cluster;
use crate::context::Context;
use crate::effect::{Effect, Note, Systemd};
use crate::ids::{CallerId, ChildId};
use crate::input::{Ending, Input, Request};
use crate::reload::Reloads;
use crate::replacing;

/// It takes a step at least this often, so a much longer gap means that the supervisor itself was not running.
const PULSE: Duration = Duration::from_secs(1);
/// What a stop may need beyond the shutdown timeout, to kill a pool that is late and to clean up after it.
const STOP_MARGIN: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Until every pool has started. A pool that fails to start now ends the daemon.
    Starting,
    Running,
    Quiet,
    Stopping {
        has_failed: bool,
        /// The end of the shutdown timeout.
        timeout_ends: Moment,
    },
    /// The children are gone, and held-back jobs are on their way back to their queues.
    GivingBack {
        deadline: Moment,
    },
    Over,
}

pub struct Supervisor {
    phase: Phase,
    cluster: Cluster,
    reloads: Reloads,
    callers: Callers,
    wake_at: Moment,
    /// Until when no child's deadline is acted on, because what the children have said is still unread.
    catching_up_until: Moment,
}

impl Supervisor {
    /// `plans` has one for each pool.
    pub fn start(now: Now, settings: Arc<Settings>, plans: Vec<Plan>, effects: &mut Vec<Effect>) -> Self {
        let cx = &mut Context { now: now.moment, time: now.time, effects, wake_at: now.moment };
        let mut supervisor = Self {
            phase: Phase::Starting,
            cluster: Cluster::new(cx, settings, plans),
            reloads: Reloads::default(),
            callers: Callers::default(),
            wake_at: now.moment,
            catching_up_until: now.moment,
        };
        supervisor.step(now, Input::Tick, effects);
        supervisor
    }

    /// When [`Input::Tick`] is due, unless another input comes first.
    pub fn wake_at(&self) -> Moment {
        self.wake_at
    }

    pub fn step(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        if self.phase == Phase::Over {
            return;
        }
        let absence = now.moment - self.wake_at;
        if absence > SILENT {
            self.cluster.children.forgive(absence);
            self.catching_up_until = now.moment + PULSE;
        }
        // Each pool reports several times a second, and only a drain waits for what a report says.
        let is_routine = matches!(input, Input::Report(..) | Input::Headroom(_)) && self.phase != Phase::Quiet;
        let cx = &mut Context { now: now.moment, time: now.time, effects, wake_at: now.moment + PULSE };
        self.handle(cx, input);
        if !is_routine || now.moment >= self.wake_at {
            self.tend(cx);
            self.wake_at = cx.wake_at;
        }
    }

    fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Tick => {}
            Input::Request(request, caller) => self.requested(cx, request, caller),
            Input::Notice(_, Notice::Reload) => self.requested(cx, Request::Reload, None),
            Input::Notice(id, notice) => self.cluster.hear(cx, id, notice),
            Input::Report(id, report) => self.cluster.children.with(id, |child| child.reported(cx.now, report)),
            Input::Exited(id, ending) => self.exited(cx, id, ending),
            Input::CleanedUp(id) => self.cluster.children.forget(id),
            Input::Read(generation, plans) => self.reloads.read(cx, &self.cluster, generation, plans),
            Input::Tried(generation, answer) => self.reloads.tried(cx, &self.cluster, generation, answer),
            Input::Headroom(headroom) => self.cluster.headroom = headroom,
            Input::GaveBack => self.phase = Phase::GivingBack { deadline: cx.now },
        }
    }

    fn requested(&mut self, cx: &mut Context<'_>, request: Request, caller: Option<CallerId>) {
        let answer = match request {
            Request::Reload => {
                self.reloads.ask(cx.now);
                return self.callers.add(caller, Awaited::NextReload);
            }
            Request::Drain if self.cluster.settings.stock_sidekiq => {
                Err("stock Sidekiq does not say when its jobs are done, so nothing was done; leave out --drain".into())
            }
            Request::Quiet | Request::Drain => {
                self.quiet(cx);
                return self
                    .callers
                    .add(caller, if request == Request::Drain { Awaited::Drain } else { Awaited::Quiet });
            }
            Request::Stop => {
                self.stop(cx, false);
                return self.callers.add(caller, Awaited::Stop);
            }
            Request::Backtraces => {
                self.cluster.children.tell_each(cx, Command::Backtraces, |_| true);
                Ok(())
            }
            Request::Signal(signal) => self.signal_app(cx, signal),
        };
        cx.effects.extend(caller.map(|caller| Effect::Answer(caller, answer)));
    }

    fn signal_app(&mut self, cx: &mut Context<'_>, signal: AppSignal) -> Result<(), String> {
        let Cluster { settings, children, .. } = &mut self.cluster;
        if settings.stock_sidekiq {
            return Err("under --stock-sidekiq, send the signal to the Sidekiq processes themselves".into());
        }
        let has_runner = |pool: &Child| pool.worked(cx.now).is_some() && !pool.has_exited();
        if settings.app.is_none() || !children.pools().any(has_runner) {
            return Err("no pool has a Ruby app running".into());
        }
        children.tell_each(cx, Command::Signal(signal), |_| true);
        Ok(())
    }

    fn quiet(&mut self, cx: &mut Context<'_>) {
        match self.phase {
            // No pool will be ready now, and systemd must not wait for one.
            Phase::Starting => cx.emit(Effect::Systemd(Systemd::Ready)),
            Phase::Running => {}
            _ => return,
        }
        if self.reloads.current().is_some() {
            self.reloads.abandon(cx, &mut self.cluster);
            cx.note(Note::ReloadGivenUp);
        }
        self.phase = Phase::Quiet;
        self.cluster.children.tell_each(cx, Command::Quiet, |_| true);
    }

    fn stop(&mut self, cx: &mut Context<'_>, has_failed: bool) {
        if self.is_stopping() {
            return;
        }
        let timeout = self.cluster.children.longest_shutdown_timeout();
        cx.note(Note::Stopping);
        cx.emit(Effect::Systemd(Systemd::Stopping(timeout + STOP_MARGIN)));
        self.phase = Phase::Stopping { has_failed, timeout_ends: cx.now + timeout };
        self.reloads.forget();
        self.cluster.children.tell_each(cx, Command::Stop, |_| true);
    }

    fn exited(&mut self, cx: &mut Context<'_>, id: ChildId, ending: Ending) {
        let Some(child) = self.cluster.children.get(id).filter(|child| !child.has_exited()) else { return };
        let has_failed = matches!(ending, Ending::Failure(_)) || matches!(child.fault, Some(Fault::Failure(_)));
        let has_failed_to_start = has_failed && child.worked(cx.now).is_none();
        if ending != Ending::Success || !self.is_stopping() {
            cx.note(Note::ChildEnded(id, ending.clone()));
        }
        self.cluster.exited(cx, id, ending);
        if self.phase == Phase::Starting && has_failed_to_start {
            self.stop(cx, true);
        }
    }

    /// All that follows from the state as it now is.
    fn tend(&mut self, cx: &mut Context<'_>) {
        if cx.await_deadline(self.catching_up_until) {
            self.cluster.children.tend(cx);
        }
        if self.phase == Phase::Starting && self.cluster.has_started() {
            self.phase = Phase::Running;
            cx.note(Note::Started(self.trouble(cx.now)));
            cx.emit(Effect::Systemd(Systemd::Ready));
        }
        match self.phase {
            Phase::Starting | Phase::Running => self.provide(cx),
            Phase::Quiet => self.wind_down(cx, "the daemon is quiet; stop it and start it again"),
            _ => {
                self.wind_down(cx, "the daemon is stopping");
                self.leave_if_done(cx);
            }
        }
    }

    fn provide(&mut self, cx: &mut Context<'_>) {
        let Self { cluster, reloads, callers, .. } = self;
        reloads.follow(cx, cluster, callers);
        match self.phase {
            Phase::Starting => reloads.wait_for_start(cx, cluster, callers),
            _ => reloads.begin_if_wanted(cx, cluster, callers),
        }
        replacing::hand_over(cx, &mut cluster.children);
        reloads.advance(cx, cluster);

        let (Cluster { slots, children, headroom, .. }, reload) = (cluster, reloads.current());
        slots.drop_unused_molds(cx, children, reload.map(|reload| reload.generation));
        slots.fill(cx, children, *headroom, |slot| reload.is_some_and(|reload| reload.is_filling(slot)));
    }

    /// Answers the callers whose outcome is known, now that no pool will be started again.
    fn wind_down(&mut self, cx: &mut Context<'_>, refusal: &str) {
        self.callers.answer(cx, Awaited::ThisReload, &Err(refusal.into()));
        self.reloads.refuse(cx, &mut self.callers, refusal);
        let children = &self.cluster.children;
        if !children.pools().any(|pool| pool.is_booting() || pool.state() == State::Serving) {
            self.callers.answer(cx, Awaited::Quiet, &Ok(()));
            if children.pools().all(|pool| pool.report().held == 0) {
                self.callers.answer(cx, Awaited::Drain, &Ok(()));
            }
        }
    }

    fn leave_if_done(&mut self, cx: &mut Context<'_>) {
        let has_failed = match self.phase {
            Phase::Stopping { .. } if self.cluster.children.iter().next().is_some() => return,
            Phase::Stopping { has_failed: false, timeout_ends } => {
                let time_left = timeout_ends - cx.now;
                self.phase = Phase::GivingBack { deadline: cx.now + time_left + MARGIN };
                cx.emit(Effect::Systemd(Systemd::Stopping(time_left + STOP_MARGIN)));
                return cx.emit(Effect::GiveBack(time_left));
            }
            Phase::GivingBack { deadline } if !cx.await_deadline(deadline) => return,
            phase => matches!(phase, Phase::Stopping { .. }),
        };
        self.callers.answer(cx, Awaited::Stop, &Ok(()));
        cx.emit(Effect::Exit { has_failed });
        self.phase = Phase::Over;
    }
}
