//! The table of held jobs. Every count is an index of it, which changes only along with a job's stage.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem;

use posse_job::suspect::Isolation;
use posse_protocol::{JobId, Moment, RunnerId};

use super::held::{Held, Stage};

#[derive(Default)]
pub(crate) struct Jobs {
    by_id: BTreeMap<JobId, Box<Held>>,
    index: Index,
    /// The jobs that have something new for Redis.
    unsent: Vec<JobId>,
}

#[derive(Debug, Default, PartialEq)]
struct Index {
    /// The jobs in line, by capsule.
    line: BTreeSet<(usize, JobId)>,
    copies: BTreeSet<(u64, JobId)>,
    isolated: BTreeSet<JobId>,
    claimed_jids: HashSet<u64>,
    /// How many jobs of each capsule have a thread in each runner, or with `None` are waiting for one.
    counts: BTreeMap<(usize, Option<RunnerId>), usize>,
    preparing: usize,
    due: usize,
    bytes: usize,
}

impl Jobs {
    pub fn insert(&mut self, mut held: Held, stage: Stage) {
        held.stage = stage;
        self.index.update(&held, true);
        self.by_id.insert(held.hold.id, Box::new(held));
    }

    pub fn remove(&mut self, id: JobId) {
        self.take(id);
    }

    pub fn take(&mut self, id: JobId) -> Option<Box<Held>> {
        self.by_id.remove(&id).inspect(|held| self.index.update(held, false))
    }

    /// Moves a job to a stage, on a runner or on none. Returns the stage that it left.
    pub fn assign(&mut self, id: JobId, stage: Stage, runner: Option<RunnerId>, now: Moment) -> Option<Stage> {
        let held = self.by_id.get_mut(&id)?;
        self.index.update(held, false);
        let had_claim = held.claims_jid();
        let left = mem::replace(&mut held.stage, stage);
        held.since = now;
        held.runner = runner;
        if matches!(held.stage, Stage::Settling) {
            held.isolation = Isolation::None;
        }
        if matches!(held.stage, Stage::Settling | Stage::Unlocking) {
            self.unsent.push(id);
        }
        self.index.update(held, true);
        if let Some(jid) = held.jid.filter(|_| had_claim && !held.claims_jid()) {
            self.release_copy(jid, now);
        }
        Some(left)
    }

    /// Moves a job to a stage, on the runner that it has.
    pub fn advance(&mut self, id: JobId, stage: Stage, now: Moment) -> Option<Stage> {
        self.assign(id, stage, self.get(id)?.runner, now)
    }

    /// A job that was sent to this runner has started. No index tells those two stages apart.
    pub fn start(&mut self, runner: RunnerId, id: JobId, now: Moment) -> Option<&mut Held> {
        let held = self.on(runner, id).filter(|held| matches!(held.stage, Stage::Sent { .. }))?;
        held.stage = Stage::Running;
        held.since = now;
        Some(held)
    }

    /// Frees the thread of a job whose outcome is decided, and forgets the job if that is stored.
    pub fn release_thread(&mut self, id: JobId) {
        self.edit(id, |held| held.runner = None);
        if self.get(id).is_some_and(|held| matches!(held.stage, Stage::Closing)) {
            self.remove(id);
        }
    }

    pub fn end_isolation(&mut self, id: JobId) {
        self.edit(id, |held| held.isolation = Isolation::None);
    }

    fn edit(&mut self, id: JobId, change: impl FnOnce(&mut Held)) {
        if let Some(held) = self.by_id.get_mut(&id) {
            self.index.update(held, false);
            change(held);
            self.index.update(held, true);
        }
    }

    fn release_copy(&mut self, jid: u64, now: Moment) {
        let copies = self.index.copies.range((jid, JobId(0))..=(jid, JobId(u64::MAX)));
        if let Some(held) = copies.filter_map(|(_, id)| self.get(*id)).next() {
            self.assign(held.hold.id, Self::first_stage(held), None, now);
        }
    }

    /// Where a job waits for its start.
    pub fn first_stage(held: &Held) -> Stage {
        if held.isolation >= Isolation::Runner { Stage::Isolating } else { Stage::Waiting }
    }

    pub fn get(&self, id: JobId) -> Option<&Held> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Held> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// The job, provided that it is still with this runner. A runner may speak of one that was taken back.
    pub fn on(&mut self, runner: RunnerId, id: JobId) -> Option<&mut Held> {
        self.get_mut(id).filter(|held| held.runner == Some(runner))
    }

    /// In the order of fetching.
    pub fn iter(&self) -> impl Iterator<Item = &Held> {
        self.by_id.values().map(Box::as_ref)
    }

    pub fn select(&self, mut is_chosen: impl FnMut(&Held) -> bool) -> Vec<JobId> {
        self.iter().filter(|held| is_chosen(held)).map(|held| held.hold.id).collect()
    }

    pub fn next_in_line(&self, capsule: usize) -> Option<&Held> {
        self.get(self.index.line.range((capsule, JobId(0))..(capsule + 1, JobId(0))).next()?.1)
    }

    /// The jobs that are being kept from others.
    pub fn isolated(&self) -> impl Iterator<Item = &Held> {
        self.index.isolated.iter().filter_map(|id| self.get(*id))
    }

    /// The one among them that has, or waits for, a runner to itself.
    pub fn lone(&self) -> Option<&Held> {
        self.isolated().find(|held| held.isolation >= Isolation::Runner)
    }

    pub fn is_jid_running(&self, held: &Held) -> bool {
        held.jid.is_some_and(|jid| self.index.claimed_jids.contains(&jid))
    }

    /// How many jobs of a capsule have a thread in this runner, or with `None` are waiting for one.
    pub fn count(&self, capsule: usize, runner: Option<RunnerId>) -> usize {
        self.index.counts.get(&(capsule, runner)).copied().unwrap_or(0)
    }

    /// How many have a thread in any runner.
    pub fn on_threads(&self, capsule: usize) -> usize {
        let counts = self.index.counts.range((capsule, Some(RunnerId(0)))..(capsule + 1, None));
        counts.map(|(_, count)| count).sum()
    }

    pub fn is_in_use(&self, runner: RunnerId) -> bool {
        self.iter().any(|held| held.runner == Some(runner))
    }

    pub fn copies(&self) -> usize {
        self.index.copies.len()
    }

    /// How many have a thread kept for them, of which their runner does not know.
    pub fn preparing(&self) -> usize {
        self.index.preparing
    }

    pub fn due(&self) -> usize {
        self.index.due
    }

    /// The size of all their payloads.
    pub fn bytes(&self) -> usize {
        self.index.bytes
    }

    pub fn unsent(&self) -> &[JobId] {
        &self.unsent
    }

    /// In order, and each once.
    pub fn take_unsent(&mut self) -> Vec<JobId> {
        let mut ids = mem::take(&mut self.unsent);
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    pub fn send_again(&mut self, id: JobId) {
        self.unsent.push(id);
    }
}

impl Index {
    /// Adds a job as it now is, or takes it out.
    fn update(&mut self, held: &Held, is_adding: bool) {
        fn set<T: Ord>(set: &mut BTreeSet<T>, member: T, is_adding: bool) {
            _ = if is_adding { set.insert(member) } else { set.remove(&member) };
        }
        let change = |count: &mut usize, by: usize| *count = if is_adding { *count + by } else { *count - by };
        let id = held.hold.id;

        change(&mut self.bytes, held.job.as_str().len());
        match held.stage {
            Stage::Waiting => set(&mut self.line, (held.capsule, id), is_adding),
            Stage::SameJid => set(&mut self.copies, (held.jid.unwrap_or_default(), id), is_adding),
            Stage::Asking | Stage::Unlocking | Stage::Inflating => change(&mut self.preparing, 1),
            Stage::Due => change(&mut self.due, 1),
            _ => {}
        }
        if held.isolation != Isolation::None {
            set(&mut self.isolated, id, is_adding);
        }
        if let Some(jid) = held.jid.filter(|_| held.claims_jid()) {
            _ = if is_adding { self.claimed_jids.insert(jid) } else { self.claimed_jids.remove(&jid) };
        }
        if held.has_thread() || held.is_in_line() {
            let key = (held.capsule, held.runner);
            let count = self.counts.entry(key).or_default();
            change(count, 1);
            if *count == 0 {
                self.counts.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[test]
    fn the_indices_follow_any_course_of_stages() {
        let (mut bench, mut jobs, mut random) = (Bench::new(), Jobs::default(), fastrand::Rng::with_seed(3));
        for id in 0..2000 {
            let crashes = random.u8(..5);
            bench.hold(&mut jobs, id, &format!(r#""jid":"{id}","posse_crash":{{"crashes":{crashes}}}"#));
            let (id, runner) = (JobId(random.u64(..=id)), Some(RunnerId(random.u64(1..3))));
            match random.u8(..10) {
                0 => jobs.remove(id),
                1 => jobs.end_isolation(id),
                2 => _ = jobs.assign(id, Stage::SameJid, None, bench.now),
                3 => _ = jobs.assign(id, Stage::Settling, None, bench.now),
                4 => _ = jobs.assign(id, Stage::Inflating, runner, bench.now),
                5 => _ = jobs.assign(id, Stage::Due, runner, bench.now),
                6 => _ = jobs.assign(id, Stage::Sent { start_by: bench.now, is_ahead: true }, runner, bench.now),
                7 => _ = jobs.start(RunnerId::FIRST, id, bench.now),
                _ => _ = jobs.assign(id, Stage::Running, runner, bench.now),
            }
        }
        let mut derived = Index::default();
        jobs.iter().for_each(|held| derived.update(held, true));
        assert_eq!(jobs.index, derived);
        assert_eq!(jobs.on_threads(0), jobs.iter().filter(|held| held.has_thread()).count());
    }

    #[test]
    fn copies_of_a_jid_come_back_in_line_one_at_a_time() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let first = bench.run(&mut jobs, 1, r#""jid":"a""#);
        for id in [2, 3] {
            let id = bench.hold(&mut jobs, id, r#""jid":"a""#);
            assert!(jobs.is_jid_running(jobs.get(id).unwrap()));
            jobs.advance(id, Stage::SameJid, bench.now);
        }
        assert!(jobs.next_in_line(0).is_none());
        jobs.assign(first, Stage::Settling, None, bench.now);
        assert_eq!((jobs.next_in_line(0).unwrap().hold.id, jobs.copies()), (JobId(2), 1));
    }
}
