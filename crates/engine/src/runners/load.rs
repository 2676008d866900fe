//! What one runner has in hand, from the table of jobs.

use std::time::Duration;

use posse_job::suspect::{Isolation, Suspect};
use posse_protocol::{Moment, RunnerId};

use crate::jobs::Jobs;

#[derive(Debug, Default)]
pub(super) struct Load {
    /// The jobs that it must finish with before it can leave.
    pub jobs: usize,
    /// Those of them for which it is executing the app's code.
    pub executing: usize,
    pub stuck: usize,
    /// Since when it has had one that is stuck.
    pub stuck_since: Option<Moment>,
    /// The running time that would be lost with it.
    pub work: Duration,
    /// The most crashes that any of its jobs has met.
    pub crashes: u32,
    /// Whether its job has it to itself, and so must not be cut short for another's sake.
    pub is_isolating: bool,
}

impl Load {
    pub fn of(runner: RunnerId, jobs: &Jobs, now: Moment) -> Self {
        use crate::jobs::Stage::Interrupted;
        let mut load = Self::default();
        for held in jobs.iter().filter(|held| held.runner() == Some(runner) && !matches!(held.stage(), Interrupted)) {
            load.jobs += 1;
            if !held.is_executing() {
                continue;
            }
            load.executing += 1;
            load.work += now - held.since();
            load.crashes = load.crashes.max(Suspect::of(&held.job).map_or(0, |suspect| suspect.crashes()));
            load.is_isolating |= held.isolation() >= Isolation::Runner;
            if let Some(overdue) = held.overdue.as_ref().filter(|overdue| overdue.is_stuck) {
                load.stuck += 1;
                load.stuck_since = Some(load.stuck_since.map_or(overdue.since, |since| since.min(overdue.since)));
            }
        }
        load
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::{Overdue, Stage};
    use crate::testing::Bench;

    #[test]
    fn a_load_counts_the_runners_own_jobs_by_what_they_are_doing() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let start = bench.now;
        for (id, crashes) in [(1, 3), (2, 1), (3, 0), (4, 9), (5, 9), (6, 9)] {
            let id = bench.run(&mut jobs, id, &format!(r#""posse_crash":{{"crashes":{crashes}}}"#));
            let overdue =
                Overdue { failure: Default::default(), since: bench.now, is_stuck: id.0 > 1, is_traced: false };
            jobs.get_mut(id).unwrap().overdue = Some(overdue.into());
            match id.0 {
                4 => _ = jobs.advance(id, Stage::Inflating, bench.now),
                5 => _ = jobs.advance(id, Stage::Interrupted, bench.now),
                6 => _ = jobs.assign(id, Stage::Running, Some(RunnerId(2)), bench.now),
                _ => {}
            }
            bench.after(1.0);
        }
        let load = Load::of(RunnerId::FIRST, &jobs, bench.now);
        assert_eq!((load.jobs, load.executing, load.stuck, load.crashes, load.is_isolating), (4, 3, 2, 3, true));
        assert_eq!((load.work.as_secs(), load.stuck_since), (15, Some(start + Duration::from_secs(1))));
    }
}
