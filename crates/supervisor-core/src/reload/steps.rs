//! The steps of one reload: read the settings, start a new mold if the app is preloaded, and replace each pool in turn.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use posse_config::{Redis, Settings};
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::Command;
use posse_protocol::{Moment, StoreError};

use super::order;
use super::redis::{self, Outage};
use crate::child::{Child, Fault, Post, State};
use crate::cluster::Cluster;
use crate::context::Context;
use crate::effect::{Effect, Note, Obstacle, Systemd};
use crate::ids::{ChildId, Generation};
use crate::replacing::{Way, way_for};
use crate::slots::Slot;

const NO_START: &str = "the new pool did not start";
const BETWEEN_TRIALS: Duration = Duration::from_secs(1);
/// The pool that was replaced last may be about to free its memory, so a shortage gets this long to pass.
const SHORTAGE_PATIENCE: Duration = Duration::from_secs(2);
/// A handover leaves a gap of two sets of hooks. For this long, that gap does not make the daemon unready.
const EXCUSED_GAP: Duration = Duration::from_secs(5);

pub(crate) struct Reload {
    pub generation: Generation,
    /// The old settings, until the new ones have been read.
    pub settings: Arc<Settings>,
    /// The plans that have no ready child yet. The steps are about the first.
    plans: VecDeque<Plan>,
    /// How many pools the new settings call for.
    pools: usize,
    step: Step,
    outage: Option<Outage>,
    /// Whether every old child has had to go before the new mold could load.
    has_cleared_all: bool,
}

/// A step that has no deadline of its own waits for a child, and so ends by the deadline of that child's state.
#[derive(Clone, Debug, PartialEq)]
enum Step {
    Reading {
        deadline: Moment,
    },
    /// The settings cannot be used, for this reason.
    Refused(String),
    /// Old children must go before the new one loads.
    MakingRoom {
        since: Moment,
        has_redis_answered: bool,
    },
    /// An old child is to be stopped, but not before Redis has answered.
    TryingRedis {
        redis: Box<Redis>,
        /// [`Moment::NEVER`] while an answer is awaited.
        ask_at: Moment,
        deadline: Moment,
    },
    Preloading(ChildId),
    Loading(ChildId),
    HandingOver {
        child: ChildId,
        excused_until: Moment,
    },
}

impl Reload {
    pub(super) fn begin(cx: &mut Context<'_>, generation: Generation, old: &Arc<Settings>) -> Self {
        cx.emit(Effect::ReadSettings(generation));
        Self {
            generation,
            settings: old.clone(),
            plans: VecDeque::new(),
            pools: 0,
            step: Step::Reading { deadline: cx.now + old.boot_timeout },
            outage: None,
            has_cleared_all: false,
        }
    }

    // ---- What is asked about it

    /// Whether this slot's next child is to come from the reload.
    pub fn is_filling(&self, slot: &Slot) -> bool {
        self.post() == Some(slot.post()) || (self.has_cleared_all && slot.generation < self.generation)
    }

    /// Whether this slot is without a pool only for the moment of a handover.
    pub fn excuses(&self, slot: &Slot, now: Moment) -> bool {
        matches!(self.step, Step::HandingOver { excused_until, .. } if now < excused_until) && self.is_filling(slot)
    }

    pub(super) fn is_waiting_for_redis(&self) -> bool {
        self.outage.is_some()
    }

    /// For someone who waits for the reload.
    pub fn progress(&self) -> String {
        match (&self.outage, self.post()) {
            (Some(Outage { failure, .. }), _) => {
                format!("Waiting for Redis, for up to {:?}, since {failure}.", self.settings.boot_timeout)
            }
            (None, None) => "Reading the settings.".into(),
            (None, Some(Post::Mold(_))) => "Preloading the app.".into(),
            (None, Some(Post::Pool(number))) => {
                format!("Restarting pool {number}; {} of {} done.", self.pools - self.plans.len(), self.pools)
            }
        }
    }

    fn post(&self) -> Option<Post> {
        Some(Post::of(self.plans.front()?, self.generation))
    }

    fn child(&self) -> Option<ChildId> {
        match self.step {
            Step::Preloading(child) | Step::Loading(child) | Step::HandingOver { child, .. } => Some(child),
            _ => None,
        }
    }

    // ---- The answers that it has asked for

    pub(super) fn read(&mut self, cx: &mut Context<'_>, cluster: &Cluster, plans: Result<Vec<Plan>, String>) {
        let plans = match plans {
            Ok(plans) => plans,
            Err(cause) => return self.step = Step::Refused(cause),
        };
        cx.note(Note::ReloadBegun);
        cx.emit(Effect::Systemd(Systemd::Reloading));
        if let Some(first) = plans.first() {
            self.settings = first.settings.clone();
        }
        self.pools = plans.len();
        self.plans = Plan::of_mold(&plans).into_iter().chain(order::arrange(plans, &cluster.slots)).collect();
        self.step = Step::MakingRoom { since: cx.now, has_redis_answered: false };
    }

    pub(super) fn tried(&mut self, cx: &mut Context<'_>, cluster: &Cluster, answer: Result<(), StoreError>) {
        let Step::TryingRedis { redis, ask_at, .. } = &mut self.step else { return };
        let Some(cause) = redis::objection(cluster, &self.settings, redis, answer) else {
            self.outage = None;
            self.step = Step::MakingRoom { since: Moment::default(), has_redis_answered: true };
            return;
        };
        *ask_at = cx.now + BETWEEN_TRIALS;
        if self.outage.is_none() {
            // Another Redis that is away may be a slip in the new settings. The one in use is likely to come back.
            let is_in_use = cluster.redis.as_ref() == Some(redis);
            self.outage = Some(Outage::begin(cx, &self.settings, redis, &cause, is_in_use));
        }
    }

    // ---- Following the new child

    /// `Some` once the reload is over. An error is a whole sentence.
    pub(super) fn follow(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster) -> Option<Result<(), String>> {
        match self.check(cx, cluster) {
            Ok(()) if self.plans.is_empty() && !self.is_reading() => Some(Ok(())),
            Ok(()) => None,
            Err(cause) => Some(Err(self.word_failure(cluster, &cause))),
        }
    }

    fn is_reading(&self) -> bool {
        matches!(self.step, Step::Reading { .. } | Step::Refused(_))
    }

    fn check(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster) -> Result<(), String> {
        if let Some(id) = self.child() {
            self.follow_child(cx, cluster, id)?;
        }
        if let Some(outage) = self.outage.as_ref().filter(|outage| cx.await_deadline(outage.deadline)) {
            return Err(outage.failure.clone());
        }
        let lacks_mold =
            |plan: &Plan| plan.role != Role::KeepMold && !cluster.children.has_mold_for(plan, self.generation);
        match &self.step {
            Step::Reading { deadline } if cx.await_deadline(*deadline) => {
                Err(format!("the settings were not read within {:?}", self.settings.boot_timeout))
            }
            Step::Refused(cause) => Err(cause.clone()),
            Step::TryingRedis { redis, deadline, .. } if self.outage.is_none() && cx.await_deadline(*deadline) => {
                Err(format!("{redis} does not answer"))
            }
            _ if self.plans.front().is_some_and(lacks_mold) => Err("the newly preloaded app has ended".into()),
            _ => Ok(()),
        }
    }

    fn follow_child(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster, id: ChildId) -> Result<(), String> {
        let child = cluster.children.get(id).ok_or(NO_START)?;
        self.follow_outage(cx, cluster, child);
        let mut predecessors = cluster.children.at(child.post).filter(|old| old.id != id);
        match (child.state(), &mut self.step) {
            (State::Loaded, Step::Loading(_)) => {
                let is_worked = predecessors.any(|old| old.trouble(cx.now).is_none());
                let excused_until = if is_worked { cx.now + EXCUSED_GAP } else { cx.now };
                self.step = Step::HandingOver { child: id, excused_until };
            }
            // The gap now includes an old pool's last jobs.
            (State::Loaded, Step::HandingOver { excused_until, .. })
                if predecessors.any(|old| matches!(old.state(), State::Stopping { .. })) =>
            {
                *excused_until = cx.now;
            }
            (State::Serving, _) => {
                if let Some(plan) = self.plans.pop_front() {
                    cluster.slots.install(plan, self.generation, id);
                }
                self.step = Step::MakingRoom { since: cx.now, has_redis_answered: false };
            }
            (State::Quiet, _) => return Err("the new pool was quieted before it was ready".into()),
            (State::Exited { .. }, _) => match &child.fault {
                // Its predecessors are now known to be in its way.
                Some(Fault::Clash) => self.step = Step::MakingRoom { since: cx.now, has_redis_answered: false },
                Some(Fault::Failure(cause)) => return Err(format!("{NO_START}: {cause}")),
                None => return Err(NO_START.into()),
            },
            _ => {}
        }
        Ok(())
    }

    fn follow_outage(&mut self, cx: &mut Context<'_>, cluster: &Cluster, child: &Child) {
        match child.outage() {
            None => self.outage = None,
            Some((redis, cause)) if self.outage.is_none() => {
                let may_return = child.was_started() || cluster.redis.as_ref() == Some(redis);
                self.outage = Some(Outage::begin(cx, &self.settings, redis, cause, may_return));
            }
            Some(_) => {}
        }
    }

    fn word_failure(&self, cluster: &Cluster, cause: &str) -> String {
        let number = match self.post() {
            None => return format!("the restart is refused, and the old pools keep working: {cause}"),
            Some(Post::Mold(_)) => 0,
            Some(Post::Pool(number)) => number,
        };
        let is_vacant =
            cluster.slots.at(Post::Pool(number)).is_some_and(|slot| slot.child(&cluster.children).is_none());
        let result = match (self.has_cleared_all, is_vacant) {
            (true, _) => "the old pools had made way, and start again on whatever code their directory has",
            (false, true) => {
                "that one had made way, and starts again on whatever code its directory has, while any others keep working"
            }
            (false, false) => "the old pools that it has not replaced keep working",
        };
        format!("the restart has failed at pool {number}, and {result}: {cause}")
    }

    // ---- Acting

    pub(super) fn advance(&mut self, cx: &mut Context<'_>, cluster: &mut Cluster) {
        while let (Step::MakingRoom { .. } | Step::TryingRedis { .. }, Some(plan)) = (&self.step, self.plans.front()) {
            let is_mold = plan.role == Role::KeepMold;
            match way_for(&cluster.children, plan, cluster.headroom) {
                Way::Clear => {
                    let child = cluster.children.spawn(cx, plan, self.generation);
                    self.step = if is_mold { Step::Preloading(child) } else { Step::Loading(child) };
                    // The old pool may have died while Redis was away. From here on it is for the new one to say.
                    self.outage = None;
                }
                Way::Blocked(id, obstacle) if self.may_evict(cx, cluster, &obstacle) => {
                    self.has_cleared_all |= is_mold;
                    cluster.children.with(id, |old| old.evict(cx, obstacle));
                }
                Way::Blocked(..) | Way::Clearing => return,
            }
        }
    }

    /// An old pool must not stop for one that could not work, so Redis is asked first.
    fn may_evict(&mut self, cx: &mut Context<'_>, cluster: &Cluster, obstacle: &Obstacle) -> bool {
        if let Step::MakingRoom { since, has_redis_answered } = self.step {
            if matches!(obstacle, Obstacle::Memory(_)) && !cx.await_deadline(since + SHORTAGE_PATIENCE) {
                return false;
            }
            let Some(redis) = redis::expected(cluster, &self.settings).filter(|_| !has_redis_answered) else {
                return true;
            };
            let deadline = cx.now + self.settings.boot_timeout;
            self.step = Step::TryingRedis { redis: Box::new(redis), ask_at: cx.now, deadline };
        }
        if let Step::TryingRedis { redis, ask_at, .. } = &mut self.step
            && cx.await_deadline(*ask_at)
        {
            *ask_at = Moment::NEVER;
            cx.emit(Effect::TryRedis(self.generation, Redis::clone(redis)));
        }
        false
    }

    pub(super) fn abandon(self, cx: &mut Context<'_>, cluster: &mut Cluster) {
        if let Some(id) = self.child() {
            cluster.children.with(id, |child| child.tell(cx, Command::Stop));
        }
        cx.emit(Effect::GoBack(cluster.settings.clone()));
        if !self.is_reading() {
            cx.emit(Effect::Systemd(Systemd::Ready));
        }
    }
}
