//! Which queues to empty into lanes, whether or not a thread is free.
//!
//! A new key's job may be at the back of a long queue, and the only way to reach it is to sort all before it. A queue
//! with `fair_by` is always sorted. One in which only some classes have it is sorted while those have work there.

use std::collections::{BTreeMap, BTreeSet};

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_protocol::Waitlist;

use super::rules::{class_path, queue_path};
use crate::jobs::Jobs;

#[derive(Default)]
pub(super) struct Sorts {
    /// Whether any class or queue has `fair_by`. If not, the rest stay empty.
    is_in_use: bool,
    /// The queues that may have jobs.
    pub awake: BTreeSet<QueueName>,
    /// The lanes of fair classes that had jobs when last heard of.
    backlogs: BTreeSet<Waitlist>,
    /// How many jobs the pool holds from each waitlist's lanes, as of the last [`count`](Self::count).
    held: BTreeMap<Waitlist, usize>,
}

impl Sorts {
    pub fn new(settings: &Settings) -> Self {
        Self { is_in_use: settings.flows().any(|flow| flow.fair_by.is_some()), ..Self::default() }
    }

    pub fn wake(&mut self, queue: &QueueName) {
        if self.is_in_use && !self.awake.contains(queue) {
            self.awake.insert(queue.clone());
        }
    }

    pub fn heard(&mut self, settings: &Settings, list: &Waitlist, has_jobs: bool) {
        if !has_jobs {
            self.backlogs.remove(list);
        } else if !self.backlogs.contains(list) && class_path(settings, &list.class).is_some() {
            self.backlogs.insert(list.clone());
        }
    }

    pub fn count(&mut self, jobs: &Jobs) {
        self.held.clear();
        if self.is_in_use {
            let working = jobs.iter().filter(|held| held.has_thread() || held.is_in_line());
            for lane in working.filter_map(|held| held.hold.source.lane()) {
                *self.held.entry(lane.list.clone()).or_default() += 1;
            }
        }
    }

    pub fn held_from(&self, list: &Waitlist) -> usize {
        self.held.get(list).copied().unwrap_or(0)
    }

    pub fn covers(&self, settings: &Settings, queue: &QueueName) -> bool {
        let is_fair = |list: &Waitlist| list.queue == *queue && class_path(settings, &list.class).is_some();
        self.is_in_use
            && (queue_path(settings, queue).is_some() || self.backlogs.iter().chain(self.held.keys()).any(is_fair))
    }
}
