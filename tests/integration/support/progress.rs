//! How far jobs and time have come.

use std::collections::BTreeSet;

use super::*;

/// Waits until Redis's clock has moved on by this much, as the leases of live pools show.
pub fn outlast(world: &World, seconds: usize) {
    // Posse never sends ZREVRANGE, so this polling does not disturb a test that counts Posse's commands.
    let command = ["ZREVRANGE", "posse:1:leases", "0", "0", "WITHSCORES"];
    let latest = || world.redis.ask::<Vec<(String, f64)>>(&command)[0].1;
    let began = latest();
    until("time to pass", || latest() >= began + 1000.0 * seconds as f64);
}

pub fn await_in_lanes(world: &World, count: usize) {
    let in_lanes = || world.redis.keys("posse:2:lane:*").iter().map(|key| world.redis.size(key)).sum::<usize>();
    until(&format!("{count} jobs to be in lanes"), || in_lanes() == count);
}

/// The most of these jobs that ran at once, by the ledger.
pub fn most_at_once(world: &World, prefix: &str) -> usize {
    let entries = world.whole_ledger();
    let ours = entries.iter().filter(|entry| entry["jid"].as_str().is_some_and(|jid| jid.starts_with(prefix)));
    let mut running = BTreeSet::new();
    let count = |entry: &Value| {
        match entry["event"].as_str() {
            Some("start") => running.insert(entry["jid"].to_string()),
            _ => running.remove(&entry["jid"].to_string()),
        };
        running.len()
    };
    ours.map(count).max().unwrap_or(0)
}

/// The list in which the jobs of a class with no keys wait, once they are held back from `default`.
pub fn waitlist_of(class: &str) -> String {
    format!("posse:2:lane:ffffffffffffffff:any:{class}@default")
}
