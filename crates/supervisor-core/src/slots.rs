//! Keeping a pool for each plan, and a mold for each generation that needs one.

use std::collections::VecDeque;
use std::time::Duration;

use posse_engine::Backoff;
use posse_protocol::Moment;
use posse_protocol::condition::TroubledPool;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::Command;

use crate::child::{Child, Post};
use crate::children::Children;
use crate::context::Context;
use crate::effect::Note;
use crate::ids::{ChildId, Generation};
use crate::replacing::{Way, awaits_leaving_mold, way_for};

const RECENT: Duration = Duration::from_secs(60 * TroubledPool::MINUTES);

/// A post that should always have a child.
pub(crate) struct Slot {
    pub plan: Plan,
    /// The generation that is wanted here.
    pub generation: Generation,
    occupant: Occupant,
    backoff: Backoff,
    /// Each recent crash of its child or of that child's runners, with its cause.
    crashes: VecDeque<(Moment, String)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Occupant {
    NoneYet,
    Child(ChildId),
    Lost { restart_at: Moment },
}

pub(crate) struct Slots(Vec<Slot>);

impl Slot {
    fn new(plan: Plan, generation: Generation, occupant: Occupant) -> Self {
        Self { backoff: Backoff::new(plan.settings.max_backoff), plan, generation, occupant, crashes: VecDeque::new() }
    }

    pub fn post(&self) -> Post {
        Post::of(&self.plan, self.generation)
    }

    pub fn child<'a>(&self, children: &'a Children) -> Option<&'a Child> {
        match self.occupant {
            Occupant::Child(id) => children.get(id).filter(|child| child.is_current()),
            Occupant::NoneYet | Occupant::Lost { .. } => None,
        }
    }

    /// How many recent crashes there have been, and the cause of the last.
    pub fn recent_crashes(&self, now: Moment) -> (usize, Option<&str>) {
        let recent = self.crashes.iter().filter(|(at, _)| now - *at < RECENT);
        (recent.clone().count(), recent.map(|(_, cause)| cause.as_str()).next_back())
    }

    fn notice_loss(&mut self, now: Moment, children: &Children) {
        if let Occupant::Child(id) = self.occupant
            && self.child(children).is_none()
        {
            let worked = children.get(id).and_then(|child| child.worked(now)).unwrap_or_default();
            self.occupant = Occupant::Lost { restart_at: now + self.backoff.next(worked) };
        }
    }

    fn fill(&mut self, cx: &mut Context<'_>, children: &mut Children, headroom: Option<u64>) {
        let is_due = match self.occupant {
            Occupant::NoneYet => true,
            Occupant::Child(_) => false,
            Occupant::Lost { restart_at } => cx.await_deadline(restart_at),
        };
        if is_due && self.make_room(cx, children, headroom) {
            if self.occupant != Occupant::NoneYet {
                cx.note(Note::Restarting);
            }
            self.occupant = Occupant::Child(children.spawn(cx, &self.plan, self.generation));
        }
    }

    /// Says whether its child can be spawned now.
    fn make_room(&self, cx: &mut Context<'_>, children: &mut Children, headroom: Option<u64>) -> bool {
        if self.plan.role == Role::KeepMold {
            return !awaits_leaving_mold(children, &self.plan, headroom);
        }
        while children.has_mold_for(&self.plan, self.generation) {
            match way_for(children, &self.plan, headroom) {
                Way::Clear => return true,
                Way::Clearing => break,
                Way::Blocked(id, obstacle) => children.with(id, |old| old.evict(cx, obstacle)),
            }
        }
        false
    }
}

impl Slots {
    pub fn new(plans: Vec<Plan>) -> Self {
        let plans = Plan::of_mold(&plans).into_iter().chain(plans);
        Self(plans.map(|plan| Slot::new(plan, Generation::default(), Occupant::NoneYet)).collect())
    }

    pub fn pools(&self) -> impl Iterator<Item = &Slot> {
        self.0.iter().filter(|slot| slot.plan.role != Role::KeepMold)
    }

    pub fn at(&self, post: Post) -> Option<&Slot> {
        self.0.iter().find(|slot| slot.post() == post)
    }

    pub fn has(&self, id: ChildId) -> bool {
        self.0.iter().any(|slot| slot.occupant == Occupant::Child(id))
    }

    /// Gives a post to a reload's new child, and so raises the generation that is wanted there.
    pub fn install(&mut self, plan: Plan, generation: Generation, child: ChildId) {
        let slot = Slot::new(plan, generation, Occupant::Child(child));
        match self.0.iter_mut().find(|old| old.post() == slot.post()) {
            Some(old) => *old = slot,
            None => self.0.push(slot),
        }
    }

    /// Retires the pools for which this generation has had no plan.
    pub fn drop_pools_before(&mut self, cx: &mut Context<'_>, children: &mut Children, generation: Generation) {
        for slot in self.0.extract_if(.., |slot| slot.plan.role != Role::KeepMold && slot.generation < generation) {
            children.tell_each(cx, Command::Retire, |post| post == slot.post());
        }
    }

    /// Stops the molds that neither a pool nor the reload of this generation needs.
    pub fn drop_unused_molds(&mut self, cx: &mut Context<'_>, children: &mut Children, reload: Option<Generation>) {
        let needed = Vec::from_iter(self.pools().map(|slot| slot.generation).chain(reload));
        for slot in self.0.extract_if(.., |slot| !needed.contains(&slot.generation)) {
            children.tell_each(cx, Command::Stop, |post| post == slot.post());
        }
    }

    /// A mold's crash counts for each pool that needs that mold.
    pub fn crashed(&mut self, now: Moment, post: Post, cause: &str) {
        for slot in self.0.iter_mut().filter(|slot| [slot.post(), Post::Mold(slot.generation)].contains(&post)) {
            slot.crashes.retain(|(at, _)| now - *at < RECENT);
            slot.crashes.push_back((now, cause.to_owned()));
        }
    }

    /// Spawns a child for each slot that has none, unless a reload `is_filling` that slot.
    pub fn fill(
        &mut self,
        cx: &mut Context<'_>,
        children: &mut Children,
        headroom: Option<u64>,
        is_filling: impl Fn(&Slot) -> bool,
    ) {
        for slot in &mut self.0 {
            slot.notice_loss(cx.now, children);
            if !is_filling(slot) {
                slot.fill(cx, children, headroom);
            }
        }
    }
}
