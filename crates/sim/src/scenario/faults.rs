//! Draws what operators do to the daemons, and what goes wrong.

use std::time::Duration;

use super::draw::Draw;
use super::happening::Happening;
use crate::work::{Behaviour, FAIR};

impl Draw {
    pub fn operations(&mut self) {
        self.some(0.3, 3, |draw| draw.add(Happening::Reload));
        self.lasting(0.3, 3, (0.001, 60.0), Happening::Restart);
    }

    pub fn faults(&mut self) {
        self.some(0.3, 3, |draw| draw.add(Happening::RunnerDies));
        self.some(0.15, 1, |draw| draw.add(Happening::RunnerIsStopped));
        self.some(0.1, 1, |draw| draw.add(Happening::RunnerStalls));
        self.some(0.15, 2, |draw| draw.add(Happening::PoolDies));
        self.some(0.2, 3, |draw| draw.add(Happening::HostDies));
        self.lasting(0.1, 1, (1.0, 90.0), Happening::PoolFreezes);
        self.lasting(0.2, 2, (1.0, 90.0), Happening::Partition);
        self.lasting(0.3, 2, (5.0, 100.0), Happening::BadNetwork);
        self.lasting(0.15, 1, (5.0, 100.0), Happening::RedisIsFull);
        self.some(0.03, 1, |draw| {
            let crowding = Happening::RedisIsCrowded(draw.pick(&[85, 95]), draw.storm);
            draw.script.push((Duration::ZERO, crowding));
            let flood = (0..150).map(|_| draw.job(FAIR, Behaviour::Succeeds, (0.001, 0.5))).collect();
            draw.add(Happening::Push(flood, None));
        });
        self.lasting(0.1, 1, (1.0, 60.0), |lasts| Happening::RedisForbids("retry", lasts));
        self.lasting(0.05, 1, (1.0, 60.0), |lasts| Happening::RedisForbids("dead", lasts));
        self.lasting(0.15, 2, (0.1, 60.0), Happening::RedisRestarts);
        self.lasting(0.2, 2, (0.01, 30.0), |back| Happening::RedisRollsBack(Some(back)));
        self.some(0.05, 1, |draw| draw.add(Happening::RedisRollsBack(None)));
        self.lasting(0.15, 1, (2.0, 30.0), Happening::RedisHangs);
    }
}
