//! A runner's memory against its limit.

use std::time::Duration;

use posse_config::MemoryLimit;
use posse_protocol::Moment;

/// How long its jobs get once it has run away.
const RUNAWAY_GRACE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Memory {
    bytes: u64,
    over_soft_since: Option<Moment>,
    excess: Option<Excess>,
    ran_away_at: Option<Moment>,
}

/// The reading that condemned a runner, and the limit that it passed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Excess {
    pub bytes: u64,
    pub limit: u64,
}

impl Memory {
    /// Returns the excess when there first is one.
    pub fn weigh(&mut self, bytes: u64, limit: MemoryLimit, now: Moment) -> Option<Excess> {
        self.bytes = bytes;
        if let Some(excess) = self.excess {
            if bytes > excess.bytes.saturating_add(excess.limit) {
                self.ran_away_at.get_or_insert(now);
            }
            return None;
        }
        let soft = limit.soft.filter(|soft| bytes > *soft);
        self.over_soft_since = soft.and(self.over_soft_since.or(Some(now)));
        let has_outstayed = self.over_soft_since.is_some_and(|since| now - since >= limit.grace);
        let passed = limit.hard.filter(|hard| bytes > *hard).or(soft.filter(|_| has_outstayed));
        self.excess = passed.map(|limit| Excess { bytes, limit });
        self.excess
    }

    pub fn is_over(&self) -> bool {
        self.excess.is_some()
    }

    /// Whether it is too far over to go on working until its successor is ready.
    pub fn is_far_over(&self) -> bool {
        self.excess.is_some_and(|Excess { limit, .. }| self.bytes > limit.saturating_add(limit / 4))
    }

    /// When its jobs are cut short, if it has grown by the whole limit again since it passed it.
    pub fn runaway_deadline(&self) -> Option<Moment> {
        self.ran_away_at.map(|at| at + RUNAWAY_GRACE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const LIMIT: MemoryLimit =
        MemoryLimit { hard: Some(200), soft: Some(100), grace: Duration::from_secs(2), interval: SECOND, wait: None };

    /// The state after each of these readings, a second apart.
    fn course(readings: &[u64]) -> String {
        let (mut memory, mut now) = (Memory::default(), Moment(0));
        let next = |bytes: &u64| {
            now = now + SECOND;
            memory.weigh(*bytes, LIMIT, now);
            let steps = [memory.is_over(), memory.is_far_over(), memory.runaway_deadline().is_some()];
            steps.iter().filter(|is_taken| **is_taken).count().to_string()
        };
        readings.iter().map(next).collect()
    }

    #[test]
    fn each_step_of_the_ladder_has_its_size() {
        assert_eq!(course(&[90, 201, 250, 251, 401, 402]), "011223");
        assert_eq!(course(&[110, 110, 90, 110, 110, 110]), "000001");
        assert_eq!(course(&[900, 1000]), "22", "an app that is simply too large has not run away");
    }

    #[test]
    fn a_runner_may_reach_each_limit() {
        assert_eq!([course(&[200]), course(&[100, 100, 100])], ["0", "000"]);
    }

    #[test]
    fn the_jobs_of_a_runner_that_has_run_away_get_three_seconds() {
        let mut memory = Memory::default();
        let excesses = [201, 402].map(|bytes| memory.weigh(bytes, LIMIT, Moment(0)));
        assert_eq!(excesses, [Some(Excess { bytes: 201, limit: 200 }), None]);
        assert_eq!(memory.runaway_deadline(), Some(Moment(3_000_000)));
    }
}
