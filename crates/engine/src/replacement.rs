//! The steps by which one process replaces another. The engine takes them for runners, and the supervisor for pools.
//!
//! The app must see one Sidekiq process that is restarted now and then. So a successor loads while its predecessor
//! works, and fires its start-up hooks only when the predecessor has finished its shutdown hooks or is gone. If there
//! is no room for another copy of the app, a predecessor must go before the successor loads.

use std::time::Duration;

/// One of the processes that have the same duty.
#[derive(Clone, Copy, Debug)]
pub struct Process<Id> {
    pub id: Id,
    pub stage: Stage,
    /// Whether its shutdown hooks have finished.
    pub has_shut_down: bool,
    /// Whether it has a port or a lock that a successor would want.
    pub has_claims: bool,
    /// Whether its job must not be cut short for a successor's sake.
    pub is_protected: bool,
    /// The running time that would be lost with its jobs. `None` if it has no job.
    pub work: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Loading,
    /// It waits for [`Step::Start`].
    Loaded,
    Started,
    /// It takes no more jobs, and those that it has may take as long as they need.
    Retired,
    /// It will be gone by a deadline.
    Leaving,
}

/// How much a further process is needed, from the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// The process that works is fit, or its successor has been launched.
    None,
    /// An exception was thrown into one of its threads, which may have left anything half done.
    Eventual,
    /// A suspect needs a runner to itself, or has this one.
    Isolation,
    /// It is unfit or out of date, or there is none.
    Urgent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step<Id> {
    /// Give this process the shutdown timeout to leave, because there is no room for another copy of the app.
    MakeRoom(Id),
    Launch,
    /// Have this process take no more jobs and fire its shutdown hooks.
    Retire(Id),
    /// Give this process the shutdown timeout to leave, because it keeps a port or a lock.
    FreeClaims(Id),
    /// Let this process fire its start-up hooks.
    Start(Id),
}

/// The next step for `processes`, which are given oldest first. `None` means that there is nothing to do but wait.
pub fn next_step<Id: Copy>(processes: &[Process<Id>], need: Need, max_copies: usize) -> Option<Step<Id>> {
    hand_over(processes).or_else(|| provide(processes, need, max_copies))
}

/// Whether a further copy of the app fits in the memory that the cgroup has left.
///
/// `copy_bytes` is what the last copy had when it became ready. A quarter is added, because a copy grows as it works.
pub fn fits(copy_bytes: u64, headroom: Option<u64>) -> bool {
    headroom.is_none_or(|headroom| copy_bytes.saturating_add(copy_bytes / 4) <= headroom)
}

/// Says that a further copy does not fit, in words that follow "the app".
pub fn shortage(copy_bytes: u64, headroom: Option<u64>) -> String {
    let left = headroom.unwrap_or_default() >> 20;
    format!("loads to {} MiB and its cgroup has only {left} MiB left", copy_bytes >> 20)
}

fn hand_over<Id: Copy>(processes: &[Process<Id>]) -> Option<Step<Id>> {
    let newest = processes.iter().rposition(|process| matches!(process.stage, Stage::Loaded | Stage::Started))?;
    if let Some(older) = processes[..newest].iter().find(|process| process.stage < Stage::Retired) {
        return Some(Step::Retire(older.id));
    }
    let successor = Some(&processes[newest]).filter(|process| process.stage == Stage::Loaded)?;
    let is_in_the_way = |old: &&Process<Id>| old.stage >= Stage::Retired && (old.has_claims || !old.has_shut_down);
    let mut in_the_way = processes.iter().filter(is_in_the_way).peekable();
    if in_the_way.peek().is_none() {
        return Some(Step::Start(successor.id));
    }
    // Shutdown hooks often close a port, so claims count against a process only once those have finished.
    let holder = in_the_way.find(|old| old.stage == Stage::Retired && old.has_shut_down && !old.is_protected)?;
    Some(Step::FreeClaims(holder.id))
}

fn provide<Id: Copy>(processes: &[Process<Id>], need: Need, max_copies: usize) -> Option<Step<Id>> {
    let spare = max_copies.saturating_sub(processes.len());
    let is_idle = processes.iter().all(|process| process.work.is_none());
    match need {
        // The last spare copy is kept for an urgent need, which would otherwise cut jobs short.
        Need::Eventual if spare > 1 || (spare == 1 && processes.len() == 1) => Some(Step::Launch),
        Need::Eventual if max_copies == 1 && is_idle => make_room(processes, max_copies),
        Need::Isolation | Need::Urgent if spare > 0 => Some(Step::Launch),
        Need::Urgent => make_room(processes, max_copies),
        Need::None | Need::Eventual | Need::Isolation => None,
    }
}

/// Chooses the process whose end loses the least work, and of equals the oldest, unless enough are leaving already.
fn make_room<Id: Copy>(processes: &[Process<Id>], max_copies: usize) -> Option<Step<Id>> {
    let staying = processes.iter().filter(|process| process.stage < Stage::Leaving);
    if staying.clone().count() < max_copies {
        return None;
    }
    let victim = staying.filter(|process| !process.is_protected).min_by_key(|process| process.work)?;
    Some(Step::MakeRoom(victim.id))
}

#[cfg(test)]
mod tests {
    use super::Stage::*;
    use super::Step::*;
    use super::*;

    /// A process's id is its place in the list. In its marks, `s` is for having shut down, `c` for having claims, `p`
    /// for being protected, and a digit for its seconds of work.
    fn step(processes: &[(Stage, &str)], need: Need, max_copies: usize) -> Option<Step<usize>> {
        let process = |(id, (stage, marks)): (usize, &(Stage, &str))| Process {
            id,
            stage: *stage,
            has_shut_down: marks.contains('s'),
            has_claims: marks.contains('c'),
            is_protected: marks.contains('p'),
            work: marks.chars().find_map(|mark| mark.to_digit(10)).map(|seconds| Duration::from_secs(seconds.into())),
        };
        next_step(&Vec::from_iter(processes.iter().enumerate().map(process)), need, max_copies)
    }

    #[test]
    fn a_successor_starts_once_no_predecessor_is_in_its_way() {
        for (processes, expected) in [
            (&[(Started, ""), (Loading, "")][..], None),
            (&[(Started, ""), (Loaded, "")], Some(Retire(0))),
            (&[(Loaded, ""), (Loaded, "")], Some(Retire(0))),
            (&[(Started, ""), (Started, "")], Some(Retire(0))),
            (&[(Retired, ""), (Started, "")], None),
            (&[(Retired, "c"), (Loaded, "")], None),
            (&[(Retired, "s"), (Loaded, "")], Some(Start(1))),
            (&[(Retired, ""), (Retired, "sc"), (Loaded, "")], Some(FreeClaims(1))),
            (&[(Retired, "scp"), (Loaded, "")], None),
            (&[(Leaving, "sc"), (Loaded, "")], None),
            (&[(Loaded, ""), (Leaving, "")], None),
            (&[(Loaded, ""), (Loading, "")], Some(Start(0))),
        ] {
            assert_eq!(step(processes, Need::None, 3), expected, "{processes:?}");
        }
    }

    #[test]
    fn only_an_urgent_need_costs_a_job_and_none_passes_the_bound() {
        let (one, two) = (&[(Started, "1")][..], &[(Retired, "s2"), (Started, "1")][..]);
        for (processes, need, max_copies, expected) in [
            (one, Need::None, 3, None),
            (one, Need::Eventual, 3, Some(Launch)),
            (two, Need::Eventual, 3, None),
            (&[(Retired, "s"), (Started, "")], Need::Eventual, 2, None),
            (two, Need::Eventual, 4, Some(Launch)),
            (one, Need::Eventual, 2, Some(Launch)),
            (one, Need::Eventual, 1, None),
            (&[(Started, "")], Need::Eventual, 1, Some(MakeRoom(0))),
            (two, Need::Isolation, 3, Some(Launch)),
            (two, Need::Isolation, 2, None),
            (&[], Need::Urgent, 1, Some(Launch)),
            (two, Need::Urgent, 3, Some(Launch)),
            (two, Need::Urgent, 2, Some(MakeRoom(1))),
        ] {
            assert_eq!(step(processes, need, max_copies), expected, "{processes:?} {need:?} {max_copies}");
        }
    }

    #[test]
    fn no_more_processes_make_room_than_must() {
        for (processes, max_copies, expected) in [
            (&[(Retired, "1"), (Started, "1")][..], 2, Some(MakeRoom(0))),
            (&[(Retired, "1p"), (Started, "2")], 2, Some(MakeRoom(1))),
            (&[(Leaving, "1"), (Started, "2")], 2, None),
            (&[(Leaving, "1"), (Started, "2")], 1, Some(MakeRoom(1))),
        ] {
            assert_eq!(step(processes, Need::Urgent, max_copies), expected, "{processes:?} {max_copies}");
        }
    }

    #[test]
    fn a_copy_fits_if_there_is_room_for_a_quarter_more() {
        assert_eq!([None, Some(125), Some(124)].map(|headroom| fits(100, headroom)), [true, true, false]);
    }
}
