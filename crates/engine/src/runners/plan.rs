//! Which runners there should be.

/// How much the runner that serves needs a successor, from the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    None,
    /// An exception was thrown into one of its threads, which may have left anything half done.
    Eventual,
    /// A suspect needs a runner to itself, or has this one.
    Isolation,
    /// It is unfit, or there is none.
    Urgent,
}

/// The runners of one kind.
#[derive(Clone, Copy, Debug)]
pub(super) struct Census {
    pub need: Need,
    pub has_successor: bool,
    /// Every process, from those that are loading to those that have been killed and are not gone yet.
    pub copies: usize,
    pub max_copies: usize,
    /// Whether the one that serves has no job.
    pub is_idle: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Plan {
    Keep,
    Launch,
    /// One must go before another can come.
    MakeRoom,
}

pub(super) fn plan(Census { need, has_successor, copies, max_copies, is_idle }: Census) -> Plan {
    let spare = max_copies.saturating_sub(copies);
    match need {
        _ if has_successor => Plan::Keep,
        Need::None => Plan::Keep,
        // The last spare copy is kept for an urgent need, which would otherwise cut jobs short.
        Need::Eventual if spare > 1 || (spare == 1 && copies == 1) => Plan::Launch,
        Need::Eventual if max_copies == 1 && is_idle => Plan::MakeRoom,
        Need::Eventual => Plan::Keep,
        Need::Isolation | Need::Urgent if spare > 0 => Plan::Launch,
        Need::Isolation => Plan::Keep,
        Need::Urgent => Plan::MakeRoom,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_urgent_need_costs_a_job_and_none_passes_the_bound() {
        use Need::*;
        use Plan::*;
        for (need, copies, max_copies, is_idle, expected) in [
            (None, 1, 3, true, Keep),
            (Eventual, 1, 3, false, Launch),
            (Eventual, 2, 3, true, Keep),
            (Eventual, 1, 2, false, Launch),
            (Eventual, 1, 1, false, Keep),
            (Eventual, 1, 1, true, MakeRoom),
            (Isolation, 2, 3, false, Launch),
            (Isolation, 3, 3, false, Keep),
            (Urgent, 0, 1, true, Launch),
            (Urgent, 2, 3, false, Launch),
            (Urgent, 3, 3, false, MakeRoom),
        ] {
            let census = Census { need, has_successor: false, copies, max_copies, is_idle };
            assert_eq!(plan(census), expected, "{census:?}");
            assert_eq!(plan(Census { has_successor: true, ..census }), Keep);
        }
    }
}
