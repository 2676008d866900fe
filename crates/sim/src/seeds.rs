//! The tests that run seeds.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{env, thread};

use posse_config::Settings;

use crate::redis::Scripts;
use crate::time::START;
use crate::world::{Options, World};

pub fn defaults() -> Settings {
    posse_config::resolve(Default::default(), &Default::default()).unwrap().settings
}

pub fn chosen_seed(name: &str) -> Option<u64> {
    env::var(name).ok().map(|seed| seed.parse().unwrap())
}

/// Runs seeds from `first` on every core, until one fails or `is_enough` says so of their number and simulated time.
fn run(first: u64, is_enough: impl Fn(u64, Duration) -> bool + Sync) {
    let (started, seconds, jobs) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
    let has_failed = AtomicBool::new(false);
    let work = || {
        let (defaults, mut scripts, mut failed) = (defaults(), Scripts::new().unwrap(), Vec::new());
        let is_verbose = chosen_seed("POSSE_SIM_SEED").is_some();
        let next = |count| (!is_enough(count, Duration::from_secs(seconds.load(Relaxed)))).then_some(count + 1);
        while !has_failed.load(Relaxed)
            && let Ok(count) = started.fetch_update(Relaxed, Relaxed, next)
        {
            let seed = first + count;
            let mut world = World::new(seed, &defaults, &mut scripts, Options { is_verbose, is_traced: false });
            let result = catch_unwind(AssertUnwindSafe(|| world.run()));
            if result.is_err() {
                eprintln!("that was at {:?}; replay it with POSSE_SIM_SEED={seed}", world.now() - START);
                failed.push(seed);
                has_failed.store(true, Relaxed);
            }
            seconds.fetch_add((world.now() - START).as_secs(), Relaxed);
            jobs.fetch_add(world.ledger.jobs.len() as u64, Relaxed);
        }
        failed
    };
    let mut failed: Vec<u64> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    failed.sort_unstable();
    println!(
        "{started:?} seeds from {first}: {jobs:?} jobs, {:.1} simulated days",
        seconds.load(Relaxed) as f64 / 86_400.0
    );
    assert!(failed.is_empty(), "these seeds fail: {failed:?}; replay one with POSSE_SIM_SEED");
}

#[test]
fn the_guarantees_hold_for_a_thousand_seeds() {
    match chosen_seed("POSSE_SIM_SEED") {
        Some(seed) => run(seed, |count, _| count == 1),
        None => {
            let wanted = chosen_seed("POSSE_SIM_COUNT").unwrap_or(1000);
            run(chosen_seed("POSSE_SIM_FIRST").unwrap_or(1), |count, _| count == wanted)
        }
    }
}

#[test]
#[ignore = "script/soak runs it"]
fn the_guarantees_hold_for_a_simulated_year() {
    run(chosen_seed("POSSE_SIM_FIRST").unwrap_or(1001), |_, simulated| simulated.as_secs() >= 365 * 86_400);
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
