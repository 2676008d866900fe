//! Launching a runner when one is needed, and handing over to it.
//!
//! The app must see one Sidekiq process that is restarted now and then. So a successor loads while its predecessor
//! works, and fires its start-up hooks only when that one has finished its shutdown hooks or died. An app that
//! cannot run twice at all is kept to one copy.

use std::time::Duration;

use posse_config::Replace;
use posse_job::suspect::Suspect;
use posse_protocol::runner::{Kind, Launch, Order};

use super::{ISOLATION_PATIENCE, Runners};
use crate::context::Context;
use crate::effect::Effect;
use crate::jobs::{self, Jobs};
use crate::runners::load::Load;
use crate::runners::plan::{Census, Need, Plan, plan};
use crate::runners::runner::{Runner, Stage};

/// A replacement that can wait comes no sooner than this after the last, nor than ten times the length of a boot.
const EVENTUAL_SPACING: Duration = Duration::from_secs(30);

impl Runners {
    pub(super) fn provide(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        let serving = self.at(kind, Stage::Serving);
        let census = Census {
            need: serving.map_or(Need::Urgent, |runner| self.need(cx, jobs, runner)),
            has_successor: self.has_successor(kind),
            copies: self.of(kind).count(),
            max_copies: self.max_copies(cx, kind),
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
                let mut runner = Runner::new(self.last_id, kind, cx.now);
                runner.is_beside = census.copies > 0;
                self.all.push(runner);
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
        if let Some((id, load)) = victim.map(|(runner, load)| (runner.id, load)) {
            self.with(id, |runner| runner.evict(cx, &load));
        }
    }

    pub(super) fn hand_over(&mut self, cx: &mut Context<'_>, jobs: &Jobs, kind: Kind) {
        let Some(successor) = self.at(kind, Stage::Loaded).map(|runner| runner.id) else { return };
        let (mut is_clear, may_overlap) = (true, cx.config.settings.replace == Replace::Overlap);
        for runner in self.all.iter_mut().filter(|runner| runner.kind == kind && runner.id != successor) {
            let load = Load::of(runner.id, jobs, cx.now);
            runner.drain(cx);
            runner.hurry_hooks(cx, &load);
            let is_in_the_way = runner.has_shut_down && !runner.claims.is_empty() && !may_overlap;
            if is_in_the_way && runner.evict_by.is_none() && !load.is_isolating {
                runner.evict(cx, &load);
            }
            is_clear &= runner.has_shut_down && !is_in_the_way;
        }
        if is_clear {
            self.with(successor, |runner| runner.enter(Stage::Starting, cx.now));
            let threads = cx.config.capsules.iter().map(|capsule| capsule.concurrency).sum();
            cx.order(successor, Order::Start { threads, launch: Launch::Full });
        }
    }
}
