//! Launching a runner when one is needed, and handing over to it.

use std::time::Duration;

use posse_job::suspect::Suspect;
use posse_protocol::RunnerId;
use posse_protocol::runner::{Kind, Launch, Order};

use super::{ISOLATION_PATIENCE, Runners};
use crate::context::Context;
use crate::effect::{Effect, Note, Reason};
use crate::jobs::{self, Jobs};
use crate::replacement::{Need, Step, next_step};
use crate::runners::load::Load;
use crate::runners::runner::{Runner, Stage};

/// A replacement that can wait comes no sooner than this after the last, nor than ten times the length of a boot.
const EVENTUAL_SPACING: Duration = Duration::from_secs(30);

impl Runners {
    /// Takes every step of a replacement that can be taken now.
    pub(super) fn replace(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        let mut need = match self.at(kind, Stage::Serving) {
            _ if self.has_successor(kind) => Need::None,
            Some(runner) => self.need(cx, jobs, runner),
            None => Need::Urgent,
        };
        if need > Need::None && kind == Kind::Ruby && self.of(kind).next().is_some() {
            self.overlap.wanted(cx);
        }
        while let Some(step) = self.next_step(cx, jobs, kind, need) {
            if need == Need::Eventual {
                self.last_eventual = Some(cx.now);
            }
            match step {
                Step::Launch if !cx.is_due(self.next_launch) => break,
                Step::Launch => self.launch(cx, kind, std::mem::replace(&mut need, Need::None)),
                Step::Retire(id) => self.with(id, |runner| runner.drain(cx)),
                Step::MakeRoom(id) | Step::FreeClaims(id) => {
                    self.with(id, |runner| runner.evict(cx, &Load::of(id, jobs, cx.now)));
                }
                Step::Start(id) => {
                    self.with(id, |runner| runner.enter(Stage::Starting, cx.now));
                    let threads = cx.config.capsules.iter().map(|capsule| capsule.concurrency).sum();
                    cx.order(id, Order::Start { threads, launch: Launch::Full });
                }
            }
        }
        if self.at(kind, Stage::Loaded).is_some() {
            for runner in self.all.iter_mut().filter(|runner| runner.kind == kind) {
                runner.hurry_hooks(cx, &Load::of(runner.id, jobs, cx.now));
            }
        }
    }

    fn next_step(&self, cx: &Context<'_>, jobs: &Jobs, kind: Kind, need: Need) -> Option<Step<RunnerId>> {
        // This runs at every upkeep, and a load costs a walk through the jobs.
        if need == Need::None && !self.has_successor(kind) {
            return None;
        }
        let replace = cx.config.settings.replace;
        let processes = self.of(kind).map(|runner| runner.as_process(&Load::of(runner.id, jobs, cx.now), replace));
        next_step(&Vec::from_iter(processes), need, self.max_copies(cx, kind))
    }

    fn launch(&mut self, cx: &mut Context<'_>, kind: Kind, need: Need) {
        let reason = if need == Need::Isolation { Some(Reason::Suspect) } else { self.reasons[kind as usize].clone() };
        if let Some(reason) = reason {
            cx.note(Note::Replacing(reason));
        }
        self.last_id.0 += 1;
        let mut runner = Runner::new(self.last_id, kind, cx.now);
        for old in self.all.iter_mut().filter(|old| old.kind == kind) {
            // There was room after all.
            old.evict_by = None;
            runner.is_beside = true;
        }
        self.all.push(runner);
        cx.emit(Effect::Launch(self.last_id, kind));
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
}
