//! The table of children. A child is in it from its spawn until all that it started is gone.

use std::time::Duration;

use posse_protocol::plan::Plan;
use posse_protocol::pool::{Command, Notice};

use crate::child::{Child, Post, State};
use crate::context::Context;
use crate::ids::{ChildId, Generation};

#[derive(Default)]
pub(crate) struct Children {
    /// The oldest first.
    all: Vec<Child>,
    spawned: u64,
}

impl Children {
    pub fn iter(&self) -> impl Iterator<Item = &Child> + Clone {
        self.all.iter()
    }

    pub fn at(&self, post: Post) -> impl Iterator<Item = &Child> + Clone {
        self.all.iter().filter(move |child| child.post == post)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Child> {
        self.all.iter().filter(|child| matches!(child.post, Post::Pool(_)))
    }

    pub fn get(&self, id: ChildId) -> Option<&Child> {
        self.all.iter().find(|child| child.id == id)
    }

    pub fn with(&mut self, id: ChildId, change: impl FnOnce(&mut Child)) {
        if let Some(child) = self.all.iter_mut().find(|child| child.id == id) {
            change(child);
        }
    }

    /// Whether a pool of this plan has what it needs to get a runner.
    pub fn has_mold_for(&self, plan: &Plan, generation: Generation) -> bool {
        plan.mold.is_none() || self.at(Post::Mold(generation)).any(|mold| mold.state() == State::Serving)
    }

    pub fn longest_shutdown_timeout(&self) -> Duration {
        self.pools().map(|child| child.app.shutdown_timeout).max().unwrap_or_default()
    }

    /// Adds to the plan what the new child must know of its predecessors.
    pub fn spawn(&mut self, cx: &mut Context<'_>, plan: &Plan, generation: Generation) -> ChildId {
        let post = Post::of(plan, generation);
        let predecessor = self.at(post).last();
        let busy_ports = predecessor.map(|old| old.app.busy_ports.clone()).unwrap_or_default();
        let plan = Plan { has_predecessor: predecessor.is_some(), busy_ports, ..plan.clone() };
        self.spawned += 1;
        let id = ChildId(self.spawned);
        self.all.push(Child::spawn(cx, id, post, plan));
        id
    }

    pub fn tell_each(&mut self, cx: &mut Context<'_>, command: Command, is_meant: impl Fn(Post) -> bool) {
        for child in self.all.iter_mut().filter(|child| is_meant(child.post)) {
            child.tell(cx, command);
        }
    }

    pub fn hear(&mut self, cx: &mut Context<'_>, id: ChildId, notice: Notice) {
        let Some(post) = self.get(id).filter(|child| !child.has_exited()).map(|child| child.post) else { return };
        if let Notice::Clash(cause) = &notice {
            for old in self.all.iter_mut().filter(|old| old.post == post && old.id != id) {
                old.app.exclusivity = Some(format!("cannot start beside its old copy ({cause})"));
            }
        }
        self.with(id, |child| child.hear(cx, notice));
    }

    pub fn forgive(&mut self, absence: Duration) {
        self.all.iter_mut().for_each(|child| child.forgive(absence));
    }

    /// Acts on every deadline that has come.
    pub fn tend(&mut self, cx: &mut Context<'_>) {
        let waiting = self.all.iter().filter(|child| child.state() == State::Loaded);
        let awaited = Vec::from_iter(waiting.map(|child| child.post));
        self.all.retain_mut(|child| child.tend(cx, awaited.contains(&child.post)));
    }

    pub fn forget(&mut self, id: ChildId) {
        self.all.retain(|child| child.id != id);
    }
}
