//! Which queues to take from next. Only those that are *awake*, meaning that they may hold jobs, are asked.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_protocol::exchange::Rank;

/// A batch is shared between this many draws. More would follow the weights no better over time, and cost Redis more.
const DRAWS: usize = 4;
/// How many further queues are offered what the drawn ones leave.
const SPARES: usize = 8;

pub(super) struct Queues {
    weighted: Vec<(QueueName, u32)>,
    positions: HashMap<QueueName, usize>,
    awake: BTreeSet<usize>,
    paused: BTreeSet<usize>,
    /// Set if the order is strict, to a digest of that order.
    strict_order: Option<u64>,
}

impl Queues {
    /// As in Sidekiq, the order is strict if no queue has a weight.
    pub fn new(weighted: &[(QueueName, u32)]) -> Self {
        let is_strict = weighted.iter().all(|(_, weight)| *weight == 0);
        Self {
            strict_order: is_strict.then(|| BuildHasherDefault::<DefaultHasher>::new().hash_one(weighted)),
            positions: weighted.iter().enumerate().map(|(index, (queue, _))| (queue.clone(), index)).collect(),
            weighted: weighted.iter().map(|(queue, weight)| (queue.clone(), (*weight).max(1))).collect(),
            awake: BTreeSet::new(),
            paused: BTreeSet::new(),
        }
    }

    pub fn wake(&mut self, queue: &str) {
        self.awake.extend(self.positions.get(queue).filter(|index| !self.paused.contains(index)));
    }

    pub fn extend(&mut self, names: &[QueueName]) {
        for name in names {
            self.positions.entry(name.clone()).or_insert_with(|| {
                self.weighted.push((name.clone(), 1));
                self.weighted.len() - 1
            });
        }
    }

    pub fn are_asleep(&self) -> bool {
        self.awake.is_empty()
    }

    pub fn has(&self, queue: &str) -> bool {
        self.positions.contains_key(queue)
    }

    /// `None` unless the queue is one of these, and their order is strict.
    pub fn rank_of(&self, queue: &str) -> Option<Rank> {
        Some(Rank { order: self.strict_order?, position: *self.positions.get(queue)? })
    }

    /// A paused queue cannot be woken. One that is paused no longer wakes now.
    pub fn pause(&mut self, is_paused: impl Fn(&QueueName) -> bool) {
        let paused: BTreeSet<_> =
            (0..self.weighted.len()).filter(|index| is_paused(&self.weighted[*index].0)).collect();
        self.awake = &(&self.awake | &self.paused) - &paused;
        self.paused = paused;
    }

    /// Shares `room` between some of the queues that are awake.
    ///
    /// Those queues are put to sleep now rather than when Redis answers, so that a push in between is not forgotten.
    pub fn plan(&mut self, room: usize, random: &mut Rng) -> Vec<(QueueName, usize)> {
        if room == 0 || self.awake.is_empty() {
            return Vec::new();
        }
        let shares = if self.strict_order.is_some() || self.awake.len() == 1 {
            self.in_order(room)
        } else {
            self.draw(room, random)
        };
        for (index, _) in &shares {
            self.awake.remove(index);
        }
        shares.into_iter().map(|(index, share)| (self.weighted[index].0.clone(), share)).collect()
    }

    fn in_order(&self, room: usize) -> Vec<(usize, usize)> {
        let shares = [room].into_iter().chain([0; SPARES - 1]);
        self.awake.iter().copied().zip(shares).collect()
    }

    fn draw(&self, room: usize, random: &mut Rng) -> Vec<(usize, usize)> {
        let (mut total, mut ends) = (0, Vec::new());
        for index in &self.awake {
            total += u64::from(self.weighted[*index].1);
            ends.push((total, *index));
        }
        // The draws are evenly spaced from a random start, so that even a few large batches follow the weights.
        let start = random.u64(..total);
        let spaced = (0..DRAWS).map(|draw| (start + total * draw as u64 / DRAWS as u64) % total);
        let drawn = spaced.zip((0..DRAWS).map(|draw| (room + DRAWS - 1 - draw) / DRAWS));
        let spares = (0..SPARES).map(|_| (random.u64(..total), 0));

        let mut shares: Vec<(usize, usize)> = Vec::new();
        for (point, share) in drawn.chain(spares) {
            let index = ends[ends.partition_point(|(end, _)| *end <= point)].1;
            match shares.iter_mut().find(|(drawn, _)| *drawn == index) {
                Some((_, earlier)) => *earlier += share,
                None => shares.push((index, share)),
            }
        }
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many jobs each of three full queues gives in 3,000 rounds.
    fn taken(weights: [u32; 3], room: usize) -> [usize; 3] {
        let names = ["0", "1", "2"];
        let mut queues = Queues::new(&names.map(QueueName::from).into_iter().zip(weights).collect::<Vec<_>>());
        let mut random = Rng::with_seed(7);
        let mut taken = [0; 3];
        for _ in 0..3000 {
            names.iter().for_each(|name| queues.wake(name));
            for (queue, share) in queues.plan(room, &mut random) {
                taken[queue.parse::<usize>().unwrap()] += share;
            }
        }
        taken
    }

    #[test]
    fn shares_follow_the_weights_whatever_the_room() {
        for room in [1, 3, 20, 500] {
            let percent = taken([6, 3, 1], room).map(|count| count as f64 / 30.0 / room as f64);
            assert!(percent.iter().zip([60.0, 30.0, 10.0]).all(|(got, want)| (got - want).abs() < 2.5), "{percent:?}");
        }
    }

    #[test]
    fn a_large_batch_follows_the_weights_by_itself() {
        assert_eq!(taken([2, 1, 1], 400), [600_000, 300_000, 300_000]);
    }

    #[test]
    fn without_weights_the_order_is_strict() {
        assert_eq!(taken([0, 0, 0], 5), [15_000, 0, 0]);
    }

    #[test]
    fn a_queue_sleeps_until_it_is_woken() {
        let mut queues = Queues::new(&[("a".into(), 1)]);
        queues.wake("a");
        queues.wake("another pool's");
        assert_eq!(queues.plan(2, &mut Rng::with_seed(1)), [("a".into(), 2)]);
        assert_eq!(queues.plan(2, &mut Rng::with_seed(1)), []);
    }
}
