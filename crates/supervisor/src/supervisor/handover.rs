//! From one pool to the next at the same post. The app must see one Sidekiq process that is restarted, so the new
//! pool's start-up hooks wait for the old one's shutdown hooks, or for its end if it keeps a port.

use posse_config::Replace;
use posse_pool::Plan;
use posse_pool::control::Command;

use super::Supervisor;
use crate::child::{Child, Post, State};
use crate::event::ChildId;

impl Supervisor {
    /// Retires the predecessors of each pool that has loaded, and starts it once they are out of its way.
    pub(super) fn hand_over(&mut self) {
        let is_waiting = |child: &&Child| child.handover.is_waiting && child.is_serving();
        let waiting: Vec<_> =
            self.children.iter().filter(is_waiting).map(|child| (child.id, child.post.clone())).collect();
        for (id, post) in waiting {
            let replace = self.roll.as_ref().map_or(&self.settings, |roll| &roll.settings).replace;
            let mut is_clear = true;
            for old in self.predecessors(&post, Some(id)) {
                is_clear &= old.make_way(replace);
            }
            self.children.iter_mut().filter(|child| child.id == id && is_clear).for_each(Child::start);
        }
    }

    /// Adds to a plan what its pool must know of the older ones.
    pub(super) fn with_predecessors(&mut self, plan: &Plan) -> Plan {
        let newest = self.predecessors(&Post::of(plan), None).last();
        let busy_ports = newest.as_ref().map(|old| old.handover.busy_ports.clone()).unwrap_or_default();
        Plan { has_predecessor: newest.is_some(), busy_ports, ..plan.clone() }
    }

    /// The pools at this post that are not gone, the oldest first.
    pub(super) fn predecessors(&mut self, post: &Post, of: Option<ChildId>) -> impl Iterator<Item = &mut Child> {
        let is_older = move |child: &Child| of.is_none_or(|id| child.id.0 < id.0);
        self.children.iter_mut().filter(move |child| child.post == *post && is_older(child) && !child.is_gone())
    }
}

impl Child {
    /// Says whether a successor can start now.
    fn make_way(&mut self, replace: Replace) -> bool {
        if self.is_serving() {
            self.tell(Command::Retire);
        }
        match self.handover.shut_down_with.as_deref() {
            None => false,
            Some(_) if replace == Replace::Overlap => true,
            Some([]) if replace == Replace::Auto => true,
            Some(claims) => {
                let reason = Self::sequence_reason(claims);
                self.stop_in_sequence(&reason);
                false
            }
        }
    }

    pub(super) fn sequence_reason(claims: &[String]) -> String {
        if claims.is_empty() { "is not to run twice at once".into() } else { format!("has {}", claims.join(" and ")) }
    }

    pub(super) fn stop_in_sequence(&mut self, reason: &str) {
        if self.can_be_hurried() {
            let (title, timeout) = (&self.title, self.shutdown_timeout);
            tracing::info!(
                pid = self.pid,
                "the app {reason}, so pool {title} is replaced in sequence, and its jobs have {timeout:?} to finish; \
                 see --replace"
            );
            self.tell(Command::Stop);
        }
    }

    pub(super) fn can_be_hurried(&self) -> bool {
        self.is_serving() || self.state == State::Leaving(None)
    }
}
