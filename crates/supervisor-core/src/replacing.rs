//! From one child to the next at the same post, by the steps of [`posse_engine::replacement`].

use posse_config::Replace;
use posse_engine::replacement::{Need, Stage, Step, fits, next_step, shortage};
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::Command;

use crate::child::{Child, Post, having};
use crate::children::Children;
use crate::context::Context;
use crate::effect::Obstacle;
use crate::ids::ChildId;

/// Whether a new child can be spawned.
pub(crate) enum Way {
    Clear,
    /// The children that are in its way are leaving.
    Clearing,
    /// This child must be evicted first.
    Blocked(ChildId, Obstacle),
}

/// Retires the predecessors of each pool that has loaded, and starts that pool once they are out of its way.
pub(crate) fn hand_over(cx: &mut Context<'_>, children: &mut Children) {
    while let Some(step) = next_of_any_handover(children) {
        match step {
            Step::Retire(id) => children.with(id, |old| old.tell(cx, Command::Retire)),
            Step::FreeClaims(id) => children.with(id, |old| {
                let obstacle = Obstacle::Exclusive(having(&old.app.kept_claims));
                old.evict(cx, obstacle);
            }),
            Step::Start(id) => children.with(id, |new| new.start(cx)),
            Step::MakeRoom(_) | Step::Launch => return,
        }
    }
}

fn next_of_any_handover(children: &Children) -> Option<Step<ChildId>> {
    children.pools().filter(|child| child.is_current()).find_map(|child| {
        let processes = children.at(child.post).map(|other| other.as_process(child.plan.settings.replace));
        next_step(&Vec::from_iter(processes), Need::None, usize::MAX)
    })
}

/// `headroom` is the memory that the cgroup has left.
pub(crate) fn way_for(children: &Children, plan: &Plan, headroom: Option<u64>) -> Way {
    if plan.role == Role::KeepMold {
        return way_for_mold(children, plan, headroom);
    }
    let (predecessors, replace) = (children.at(Post::Pool(plan.number)), plan.settings.replace);
    let exclusivity = predecessors.clone().find_map(|old| old.app.exclusivity.clone());
    let obstacle = match (replace, exclusivity) {
        _ if plan.settings.app.is_none() => return Way::Clear,
        (Replace::Auto | Replace::Sequence, Some(reason)) => Obstacle::Exclusive(reason),
        (Replace::Sequence, None) => Obstacle::Exclusive("is not to run twice at once".into()),
        _ => lack_of_memory(predecessors.clone(), replace, headroom).unwrap_or(Obstacle::Copies),
    };
    let max_copies = if obstacle == Obstacle::Copies { plan.settings.max_app_copies } else { 1 };
    match next_step(&Vec::from_iter(predecessors.map(|old| old.as_process(replace))), Need::Urgent, max_copies) {
        Some(Step::Launch) => Way::Clear,
        Some(Step::MakeRoom(id)) => Way::Blocked(id, obstacle),
        _ => Way::Clearing,
    }
}

/// An old mold's memory is shared by all its runners, so a new mold that does not fit needs every child gone.
fn way_for_mold(children: &Children, plan: &Plan, headroom: Option<u64>) -> Way {
    let replace = plan.settings.replace;
    let Some(obstacle) = lack_of_memory(children.iter(), replace, headroom) else { return Way::Clear };
    match children.iter().find(|old| old.as_process(replace).stage < Stage::Leaving) {
        Some(old) => Way::Blocked(old.id, obstacle),
        None => Way::Clearing,
    }
}

/// Whether a mold that has been lost must wait for the memory of another that is leaving. It evicts no pool.
pub(crate) fn awaits_leaving_mold(children: &Children, plan: &Plan, headroom: Option<u64>) -> bool {
    let replace = plan.settings.replace;
    let is_leaving_mold =
        |old: &&Child| old.plan.role == Role::KeepMold && old.as_process(replace).stage == Stage::Leaving;
    lack_of_memory(children.iter().filter(is_leaving_mold), replace, headroom).is_some()
}

fn lack_of_memory<'a>(
    predecessors: impl Iterator<Item = &'a Child>,
    replace: Replace,
    headroom: Option<u64>,
) -> Option<Obstacle> {
    let copy_bytes = predecessors.map(|old| old.report().copy_bytes).max()?;
    let is_short = replace != Replace::Overlap && !fits(copy_bytes, headroom);
    is_short.then(|| Obstacle::Memory(shortage(copy_bytes, headroom)))
}
