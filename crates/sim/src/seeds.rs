//! The tests that run seeds.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{env, thread};

use posse_config::Settings;

use crate::redis::Scripts;
use crate::time::START;
use crate::world::{Options, World};

const SEEDS_PER_REPORT: u64 = 2500;

pub fn defaults() -> Settings {
    posse_config::resolve(Default::default(), &Default::default()).unwrap().settings
}

pub fn chosen_seed(name: &str) -> Option<u64> {
    env::var(name).ok().map(|seed| seed.parse().unwrap())
}

/// Runs seeds from `first` on every core, until `most_failures` of them have failed or `is_enough` says so of their
/// number and their simulated time.
fn run(first: u64, most_failures: usize, is_enough: impl Fn(u64, Duration) -> bool + Sync) {
    let (started, seconds, jobs) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
    let failed = Mutex::new(BTreeSet::new());
    let report = || {
        let days = seconds.load(Relaxed) as f64 / 86_400.0;
        println!("{started:?} seeds from {first}: {jobs:?} jobs, {days:.1} simulated days");
    };
    let work = || {
        let (defaults, mut scripts) = (defaults(), Scripts::new().unwrap());
        let is_verbose = chosen_seed("POSSE_SIM_SEED").is_some();
        let next = |count| (!is_enough(count, Duration::from_secs(seconds.load(Relaxed)))).then_some(count + 1);
        while failed.lock().unwrap().len() < most_failures
            && let Ok(count) = started.fetch_update(Relaxed, Relaxed, next)
        {
            let seed = first + count;
            let mut world = World::new(seed, &defaults, &mut scripts, Options { is_verbose, is_traced: false });
            if catch_unwind(AssertUnwindSafe(|| world.run())).is_err() {
                world.log(|| format!("Redis has:\n{}", world.server.keyspace()));
                eprintln!("that was at {:?}; replay it with POSSE_SIM_SEED={seed}", world.now() - START);
                failed.lock().unwrap().insert(seed);
            }
            seconds.fetch_add((world.now() - START).as_secs(), Relaxed);
            jobs.fetch_add(world.ledger.jobs.len() as u64, Relaxed);
            if (count + 1) % SEEDS_PER_REPORT == 0 {
                report();
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    report();
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}; replay one with POSSE_SIM_SEED");
}

#[test]
fn the_guarantees_hold_for_a_thousand_seeds() {
    match chosen_seed("POSSE_SIM_SEED") {
        Some(seed) => run(seed, 1, |count, _| count == 1),
        None => {
            let wanted = chosen_seed("POSSE_SIM_COUNT").unwrap_or(1000);
            run(chosen_seed("POSSE_SIM_FIRST").unwrap_or(1), 1, |count, _| count == wanted)
        }
    }
}

#[test]
#[ignore = "script/soak runs it"]
fn the_guarantees_hold_for_a_simulated_year() {
    // A year takes over an hour, so one run should show many of its failures.
    run(chosen_seed("POSSE_SIM_FIRST").unwrap_or(1001), 50, |_, simulated| simulated.as_secs() >= 365 * 86_400);
}

#[test]
fn a_seed_always_runs_the_same_way() {
    let (defaults, mut scripts) = (defaults(), Scripts::new().unwrap());
    for seed in 1..=10 {
        let mut ending = || {
            let mut world = World::new(seed, &defaults, &mut scripts, Options::default());
            world.run();
            (world.now(), world.random.get_seed(), world.server.keyspace().values.clone())
        };
        assert!(ending() == ending(), "seed {seed}");
    }
}
