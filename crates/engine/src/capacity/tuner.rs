//! How many threads to use under `-c auto`: enough to keep Ruby's lock busy. More would only queue for it.
//!
//! One thread runs Ruby at a time, so the share of a core that the runner uses says how busy its lock is. On a host
//! that has no core to spare that share stays low, and the count high, which costs no throughput.

use std::ops::RangeInclusive;
use std::time::Duration;

use posse_config::Concurrency;
use posse_protocol::{Moment, RunnerId};

/// Below the first the lock has time to spare, and above the second threads are queuing for it.
const SPARE: f64 = 0.92;
const BUSY: f64 = 0.96;
/// If all threads ran jobs like those that end, and would use less of the lock than this, some long job is using it.
const CROWDED_OUT: f64 = 0.1;
/// Jobs that end faster than this do not wait, for anything. They go quickest when they may queue in the runner.
const STREAM_PER_SECOND: f64 = 5000.0;

pub(super) struct Tuner {
    threads: usize,
    bounds: RangeInclusive<usize>,
    last: Option<Reading>,
    /// The jobs that have ended since then.
    ended: Runs,
}

#[derive(Default)]
struct Runs {
    count: usize,
    took: Duration,
    cpu: Duration,
}

/// All the CPU time that a runner had used by a moment.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub runner: RunnerId,
    pub at: Moment,
    pub cpu: Duration,
}

impl Tuner {
    pub fn new(least: usize, most: usize) -> Self {
        let least = least.min(most);
        let threads = (Concurrency::DEFAULT as usize).clamp(least, most);
        Self { threads, bounds: least..=most, last: None, ended: Runs::default() }
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn ended(&mut self, took: Duration, cpu: Duration) {
        self.ended.count += 1;
        self.ended.took = self.ended.took.saturating_add(took);
        self.ended.cpu = self.ended.cpu.saturating_add(cpu);
    }

    /// `in_hand` is how many jobs have a thread or wait for one.
    pub fn tune(&mut self, reading: Reading, in_hand: usize) {
        let ended = std::mem::take(&mut self.ended);
        let last = self.last.replace(reading).filter(|last| last.runner == reading.runner && last.at < reading.at);
        let Some(last) = last else { return };
        let elapsed = reading.at - last.at;
        let load = reading.cpu.saturating_sub(last.cpu).div_duration_f64(elapsed);

        let is_crowded_out = ended.cpu.div_duration_f64(ended.took) * (self.threads as f64) < CROWDED_OUT;
        let is_full = 4 * in_hand >= 3 * self.threads;

        let wanted = if ended.count as f64 > STREAM_PER_SECOND * elapsed.as_secs_f64() {
            usize::MAX
        } else if is_crowded_out && is_full {
            2 * self.threads
        } else if load > BUSY {
            self.threads - self.threads.div_ceil(10)
        } else if load < SPARE && is_full {
            // It aims past the mark, since too many threads cost little and too few cost throughput.
            (self.threads as f64 * 1.1 / load.max(0.25)).ceil() as usize
        } else {
            self.threads
        };
        self.threads = wanted.clamp(*self.bounds.start(), *self.bounds.end());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_millis(200);

    /// The thread counts over 10 seconds of jobs that each compute and wait for these many milliseconds.
    fn course(tuner: &mut Tuner, (computing, waiting): (f64, f64), backlog: usize) -> Vec<usize> {
        let step = |_| {
            let last = tuner.last.unwrap_or(Reading { runner: RunnerId::FIRST, at: Moment(0), cpu: Duration::ZERO });
            let in_hand = tuner.threads().min(backlog);
            let load = (in_hand as f64 * computing / (computing + waiting)).min(1.0);
            let count = (200.0 * load / computing) as usize;
            tuner.ended = Runs { count, took: PERIOD * in_hand as u32, cpu: PERIOD.mul_f64(load) };
            tuner.tune(Reading { at: last.at + PERIOD, cpu: last.cpu + PERIOD.mul_f64(load), ..last }, in_hand);
            tuner.threads()
        };
        (0..50).map(step).collect()
    }

    #[test]
    fn it_settles_near_the_count_that_keeps_the_lock_busy() {
        let mut tuner = Tuner::new(5, 50);
        for (jobs, settled) in
            [((1.0, 200.0), 50..=50), ((5.0, 0.0), 5..=5), ((1.0, 29.0), 26..=38), ((0.03, 0.0), 50..=50)]
        {
            let counts = course(&mut tuner, jobs, 1000);
            assert!(counts[30..].iter().all(|count| settled.contains(count)), "{jobs:?}: {counts:?}");
        }
    }

    #[test]
    fn one_long_job_that_computes_takes_no_threads_from_those_that_wait() {
        let mut tuner = Tuner::new(5, 50);
        for step in 0..50 {
            if step % 5 == 4 {
                tuner.ended(Duration::from_secs(1), Duration::from_micros(200));
            }
            tuner.tune(Reading { runner: RunnerId::FIRST, at: Moment(0) + PERIOD * step, cpu: PERIOD * step }, 500);
            assert!(step < 20 || tuner.threads() > 20, "{} threads at step {step}", tuner.threads());
        }
    }

    #[test]
    fn it_adds_no_threads_while_it_has_idle_ones() {
        assert_eq!(course(&mut Tuner::new(5, 50), (1.0, 200.0), 3)[49], 20);
    }

    #[test]
    fn the_database_has_the_last_word_on_its_bounds() {
        assert_eq!(course(&mut Tuner::new(5, 3), (1.0, 200.0), 100)[49], 3);
    }

    #[test]
    fn each_step_has_its_size() {
        let step = |load: f64, in_hand, (count, cpu_millis): (usize, u64)| {
            let (mut tuner, start) =
                (Tuner::new(1, 1000), Reading { runner: RunnerId::FIRST, at: Moment(0), cpu: PERIOD });
            tuner.tune(start, in_hand);
            (0..count).for_each(|_| tuner.ended(Duration::from_secs(1), Duration::from_millis(cpu_millis)));
            tuner.tune(Reading { at: start.at + PERIOD, cpu: PERIOD + PERIOD.mul_f64(load), ..start }, in_hand);
            tuner.threads()
        };
        let ordinary = (1, 100);
        assert_eq!([0.1, 0.6, 0.94, 0.97].map(|load| step(load, 15, ordinary)), [88, 37, 20, 18]);
        assert_eq!(step(0.6, 14, ordinary), 20, "a quarter of its threads are idle");
        assert_eq!([step(1.0, 15, (1, 4)), step(1.0, 15, (1, 6)), step(1.0, 14, (1, 4))], [40, 18, 18]);
        assert_eq!([1000, 1001].map(|count| step(0.94, 1, (count, 100))), [20, 1000]);
    }

    #[test]
    fn it_compares_only_two_readings_of_one_runner_at_different_moments() {
        let mut tuner = Tuner::new(1, 1000);
        for (runner, at) in [(1, 0), (2, 1_000_000), (2, 1_000_000)] {
            tuner.tune(Reading { runner: RunnerId(runner), at: Moment(at), cpu: Duration::ZERO }, 100);
        }
        assert_eq!(tuner.threads(), 20);
    }
}
