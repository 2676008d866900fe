//! The order in which a reload replaces the pools.

use std::collections::VecDeque;

use posse_catalog::QueueName;
use posse_protocol::plan::Plan;

use crate::child::Post;
use crate::slots::Slots;

/// By number, except that an old pool waits for any new pool with another number that takes over some of its queues.
///
/// A pool hands over to the one with its own number, because apps choose ports and files by that number. If groups
/// have swapped places, no order will do, and one of them goes without a pool while its new one loads.
pub(super) fn arrange(mut plans: Vec<Plan>, slots: &Slots) -> VecDeque<Plan> {
    let mut arranged = VecDeque::new();
    while !plans.is_empty() {
        let leaves_gap = |plan: &Plan| {
            let old_queues = slots.at(Post::Pool(plan.number)).map_or(&[][..], |slot| queues(&slot.plan));
            let is_covered = |queue| arranged.iter().chain([plan]).any(|new| queues(new).contains(queue));
            let is_wanted = |queue| plans.iter().any(|new| queues(new).contains(queue));
            old_queues.iter().any(|queue| !is_covered(queue) && is_wanted(queue))
        };
        let next = plans.iter().position(|plan| !leaves_gap(plan)).unwrap_or(0);
        arranged.push_back(plans.remove(next));
    }
    arranged
}

fn queues(plan: &Plan) -> &[QueueName] {
    plan.group().map_or(&[], |group| &group.queues)
}
