//! The waits between restarts of a process that keeps dying.

use std::time::Duration;

#[derive(Debug)]
pub struct Backoff {
    deaths: u32,
    longest: Duration,
}

impl Backoff {
    /// A process that worked for this long was healthy, and its death starts the count again.
    const HEALTHY: Duration = Duration::from_secs(10);

    pub fn new(longest: Duration) -> Self {
        Self { deaths: 0, longest }
    }

    /// How long to wait, now that a process has died after being ready for `worked`.
    pub fn next(&mut self, worked: Duration) -> Duration {
        self.deaths = if worked >= Self::HEALTHY { 0 } else { (self.deaths + 1).min(16) };
        (Duration::from_millis(50) * (1 << self.deaths)).min(self.longest).max(Duration::from_millis(50))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_to_its_limit_and_forgives() {
        let mut backoff = Backoff::new(Duration::from_millis(500));
        let waits = [0, 1, 0, 0, 0, 60, 0].map(|seconds| backoff.next(Duration::from_secs(seconds)).as_millis());
        assert_eq!(waits, [100, 200, 400, 500, 500, 50, 100]);
    }
}
