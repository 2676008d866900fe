//! Which ticks of a recurring job to enqueue. Every pool tries each, and Redis lets the first through.

use std::time::Duration;

use posse_config::Cron;
use posse_job::Timestamp;

/// A tick that nobody was there for is enqueued up to this late, which covers a restart of every daemon.
const GRACE: Duration = Duration::from_secs(300);
/// One that is later than this gives way if its job's next tick is due too.
const ON_TIME: Duration = Duration::from_secs(10);

/// What the ticks that have come call for.
#[derive(Debug, Default, PartialEq)]
pub struct Reckoning {
    /// The first tick that is too late, and the time up to which all are.
    pub missed: Option<(Timestamp, Timestamp)>,
    pub ticks: Vec<Timestamp>,
    pub next: Option<Timestamp>,
}

pub fn reckon(cron: &Cron, first: Timestamp, now: Timestamp) -> Reckoning {
    let missed =
        (now.since(first) > GRACE).then(|| (first, Timestamp::default() + (now.since(Timestamp::default()) - GRACE)));
    let (mut next, mut ticks) = (missed.map_or(Some(first), |(_, end)| cron.after(end)), Vec::new());
    while let Some(tick) = next.filter(|tick| *tick <= now) {
        ticks.pop_if(|earlier| now.since(*earlier) > ON_TIME);
        ticks.push(tick);
        next = cron.after(tick);
    }
    Reckoning { missed, ticks, next }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_ticks_give_way_to_the_last_and_old_ones_are_missed() {
        let at = |seconds: u64| Timestamp::default() + Duration::from_secs(1_800_000_000 + seconds);
        for (cron, now, missed, ticks, next) in [
            ("* * * * * * UTC", 2, None, &[0, 1, 2][..], 3),
            ("* * * * * UTC", 200, None, &[180], 240),
            ("0 * * * * UTC", 300, None, &[0], 3600),
            ("0 * * * * UTC", 301, Some(1), &[], 3600),
            ("0 * * * * UTC", 7210, Some(6910), &[7200], 10_800),
        ] {
            let ticks = ticks.iter().map(|tick| at(*tick)).collect();
            let expected = Reckoning { missed: missed.map(|end| (at(0), at(end))), ticks, next: Some(at(next)) };
            assert_eq!(reckon(&cron.parse().unwrap(), at(0), at(now)), expected);
        }
    }
}
