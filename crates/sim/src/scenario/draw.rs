//! The means of drawing a scenario: chances, times, jobs, and when each thing happens.

use std::time::Duration;

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_job::{Job, compression};

use super::happening::Happening;
use crate::time::between;
use crate::work::{Behaviour, Work};

pub const TENANTS: u8 = 5;

/// A scenario in the making.
pub struct Draw {
    pub random: Rng,
    pub queues: Vec<QueueName>,
    pub storm: Duration,
    pub script: Vec<(Duration, Happening)>,
    pub jobs: u64,
}

impl Draw {
    pub fn longest_job(&self) -> Duration {
        let jobs = self.script.iter().flat_map(|(_, happening)| match happening {
            Happening::Push(jobs, _) => jobs.as_slice(),
            _ => &[],
        });
        jobs.map(|job| Work::of(job).lasts).max().unwrap_or_default()
    }

    /// With this chance, does something between once and `most` times.
    pub fn some(&mut self, chance: f64, most: usize, mut add: impl FnMut(&mut Self)) {
        if self.chance(chance) {
            (0..self.random.usize(1..=most)).for_each(|_| add(self));
        }
    }

    pub fn lasting(
        &mut self,
        chance: f64,
        most: usize,
        (short, long): (f64, f64),
        happening: fn(Duration) -> Happening,
    ) {
        self.some(chance, most, |draw| {
            let lasts = draw.time(short, long);
            draw.add(happening(lasts));
        });
    }

    pub fn push(&mut self, class: &str, most: usize, behaviour: Behaviour, lasts: (f64, f64)) {
        let mut jobs: Vec<_> = (0..self.random.usize(1..=most)).map(|_| self.job(class, behaviour, lasts)).collect();
        // A client that timed out pushes its job again, once or twice.
        if behaviour == Behaviour::Succeeds && self.chance(0.05) {
            jobs.extend(vec![jobs[0].clone(); 1 + jobs.len() % 2]);
        }
        if self.chance(0.1) {
            jobs = jobs.iter().map(compression::compress).collect();
        }
        let delay = self.chance(0.15).then(|| self.time(0.1, 60.0));
        self.add(Happening::Push(jobs, delay));
    }

    pub fn job(&mut self, class: &str, behaviour: Behaviour, (short, long): (f64, f64)) -> Job {
        self.jobs += 1;
        let work = Work { behaviour, lasts: self.time(short, long), tenant: self.random.u8(..TENANTS) };
        let queue = self.pick(&self.queues.clone());
        work.job(self.jobs, class, &queue)
    }

    /// Half of all that happens comes just after something else, since that is when there is most to go wrong.
    pub fn add(&mut self, happening: Happening) {
        let at = match self.script.len() {
            count @ 1.. if self.chance(0.5) => self.script[self.random.usize(..count)].0 + self.time(0.000_1, 5.0),
            _ => self.storm.mul_f64(self.random.f64()),
        };
        self.script.push((at.min(self.storm), happening));
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        self.random.f64() < chance
    }

    pub fn time(&mut self, short: f64, long: f64) -> Duration {
        between(&mut self.random, short..long)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }
}
