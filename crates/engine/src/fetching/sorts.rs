//! Which queues to empty into lanes, whether or not a thread is free.
//!
//! A new key's job may be at the back of a long queue, and the only way to reach it is to sort all before it. A queue
//! with `fair_by` is always sorted. One in which only some classes have it is sorted while those have work there.
//!
//! Nothing is sorted ahead while Redis is short of memory, because lanes take more of it than a queue does. Nor is a
//! queue that a plain Sidekiq works too, because that cannot take from lanes. Jobs then pass through their lanes as
//! threads come free, in plain order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_protocol::{Moment, Waitlist};

use super::rules::{class_path, queue_path};
use crate::context::Context;
use crate::effect::Note;
use crate::jobs::Jobs;

/// How soon sorting is tried again once Redis has been too full for it.
const CROWDED_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Sorts {
    /// Whether any class or queue has `fair_by`. If not, the rest stay empty.
    is_in_use: bool,
    /// The queues that may have jobs.
    pub awake: BTreeSet<QueueName>,
    /// The lanes of fair classes that had jobs when last heard of.
    backlogs: BTreeSet<Waitlist>,
    /// How many jobs the pool holds from each waitlist's lanes, as of the last [`refresh`](Self::refresh).
    held: BTreeMap<Waitlist, usize>,
    /// Until when nothing is sorted, because Redis was too full.
    held_off_until: Option<Moment>,
    /// Whether the log's last word is that sorting has stopped.
    is_crowded: bool,
    /// The queues that plain Sidekiq processes work too.
    shared: BTreeSet<QueueName>,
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

    pub fn hold_off(&mut self, cx: &mut Context<'_>) {
        self.held_off_until = Some(cx.now + CROWDED_WAIT);
        if !std::mem::replace(&mut self.is_crowded, true) {
            cx.note(Note::Crowded);
        }
    }

    /// Redis has let the pool sort a part of a long queue.
    pub fn has_gone_on(&mut self, cx: &mut Context<'_>) {
        if self.held_off_until.is_none() && std::mem::take(&mut self.is_crowded) {
            cx.note(Note::Uncrowded);
        }
    }

    /// Gives the queues that have begun or ceased to be shared.
    pub fn share(&mut self, cx: &mut Context<'_>, queues: BTreeSet<QueueName>) -> BTreeSet<QueueName> {
        let (changed, settings) = (&queues ^ &self.shared, &cx.config.settings);
        let has_fair_class = settings.workers.values().any(|options| options.flow.fair_by.is_some());
        for queue in changed.iter().filter(|queue| has_fair_class || queue_path(settings, queue).is_some()) {
            cx.note(if queues.contains(queue) { Note::Shared(queue.clone()) } else { Note::Unshared(queue.clone()) });
        }
        self.shared = queues;
        changed
    }

    /// Must come before each plan.
    pub fn refresh(&mut self, cx: &mut Context<'_>, jobs: &Jobs) {
        self.held_off_until.take_if(|until| cx.is_due(*until));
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
            && self.held_off_until.is_none()
            && !self.shared.contains(queue)
            && (queue_path(settings, queue).is_some() || self.backlogs.iter().chain(self.held.keys()).any(is_fair))
    }
}
