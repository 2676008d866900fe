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
