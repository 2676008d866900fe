//! The part of a step that obeys commands, and brings the pool to its end.

use posse_protocol::StoreError;
use posse_protocol::beat::Pulse;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Kind, Order};

use super::Pool;
use crate::boot::refusal;
use crate::context::Context;
use crate::effect::{Effect, Exit, Note};
use crate::jobs::Stage;
use crate::stopping::Phase;

impl Pool {
    pub(super) fn obey(&mut self, cx: &mut Context<'_>, command: Command) {
        let running = self.jobs.iter().filter(|held| held.is_running()).count();
        if command == Command::Stop && running > 0 && self.stopping.phase() < Phase::Stopping {
            cx.note(Note::AwaitingJobs(running, cx.config.shutdown_timeout));
        }
        match command {
            Command::Quiet | Command::Retire | Command::Stop => self.stopping.obey(cx, &mut self.runners, command),
            Command::Backtraces => {
                cx.note(Note::RunningJobs(running));
                self.inspected = self.runners.started().collect();
                self.inspected.iter().for_each(|runner| cx.order(*runner, Order::Backtraces));
            }
            Command::Signal(signal) => {
                for runner in self.runners.started().filter(|id| self.runners.kind_of(*id) == Some(Kind::Ruby)) {
                    cx.order(runner, Order::Signal(signal));
                }
            }
        }
    }

    pub(super) fn pulsed(&mut self, cx: &mut Context<'_>, mut pulse: Pulse) {
        match pulse.signal.take().as_deref() {
            Some("TSTP") => self.obey(cx, Command::Quiet),
            Some("TERM") => self.obey(cx, Command::Stop),
            Some("HUP") => {
                cx.note(Note::AskedToReload);
                cx.notify(Notice::Reload);
            }
            Some("TTIN") => self.obey(cx, Command::Backtraces),
            _ => {}
        }
        self.lease.answered(cx, pulse);
    }

    pub(super) fn refused(&mut self, cx: &mut Context<'_>, error: StoreError) {
        match error {
            StoreError::Revoked if !std::mem::replace(&mut self.stopping.is_forfeit, true) => {
                cx.note(Note::LeaseLost);
                self.stopping.abandon(cx, &mut self.runners);
            }
            StoreError::Refused(cause) if self.stopping.phase() == Phase::Starting => self.give_up(cx, cause),
            _ => {}
        }
    }

    pub(super) fn give_up(&mut self, cx: &mut Context<'_>, cause: String) {
        self.stopping.failure.get_or_insert_with(|| refusal(cause));
        self.stopping.abandon(cx, &mut self.runners);
    }

    pub(super) fn leave_if_done(&mut self, cx: &mut Context<'_>) {
        if self.stopping.phase() < Phase::Retiring {
            return;
        }
        self.stopping.announce_shutdown(cx, &self.runners);
        let has_outcomes = self.jobs.iter().any(|held| !matches!(held.stage(), Stage::Blocked));
        let leaves_jobs = has_outcomes || self.session.has_unanswered_exchange();
        if self.stopping.advance(cx, &self.runners, has_outcomes, !leaves_jobs && !self.lease.is_beating()) {
            let is_ours = !self.stopping.is_forfeit;
            cx.emit(Effect::Exit(Exit {
                failure: self.stopping.failure.take(),
                last_beat: (is_ours && !leaves_jobs).then(|| self.lease.beat(&self.jobs, true)),
                leaves_jobs: is_ours && leaves_jobs,
            }));
        }
    }
}
