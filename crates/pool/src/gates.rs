//! Which classes may run, by the settings and the operator's controls, and when to look at each waitlist.
//!
//! Redis does not read payloads, so a job of a paused or limited class is fetched like any other and put straight on
//! its waitlist. A queue's waitlists are then asked ahead of the queue itself, out of the queue's share.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use posse_catalog::QueueName;
use posse_config::Limits;
use posse_job::Timestamp;
use posse_store::{Controls, Source, Take, Target, Waitlist};

use crate::control::Plan;

/// How often a class at its limit is asked after, in case its slots were with a pool that has stopped.
const RECHECK: Duration = Duration::from_millis(250);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Gate {
    Open,
    Limited(Limits),
    Paused,
}

pub(crate) struct Gates {
    plan: Arc<Plan>,
    /// Less the pauses that have run out.
    controls: Controls,
    /// Whether every class is open, as is usual.
    are_all_open: bool,
    gates: HashMap<String, Gate>,
    /// When to ask each waitlist next. One that is absent is empty, and Redis will say when that changes.
    due: BTreeMap<Waitlist, Instant>,
}

impl Gates {
    pub fn new(plan: Arc<Plan>) -> Self {
        let mut gates = Self {
            plan,
            controls: Controls::default(),
            are_all_open: true,
            gates: HashMap::new(),
            due: BTreeMap::new(),
        };
        gates.adopt(Controls::default());
        gates
    }

    pub fn controls(&self) -> &Controls {
        &self.controls
    }

    pub fn adopt(&mut self, mut controls: Controls) {
        controls.pauses = controls.paused(Timestamp::now()).cloned().collect();
        self.are_all_open = controls.pauses.iter().all(|pause| matches!(pause.target, Target::Queue(_)))
            && controls.concurrency.is_empty()
            && controls.rates.is_empty()
            && self.plan.settings.workers.values().all(|options| options.limits().is_none());
        self.controls = controls;
        self.gates.clear();
        self.due.clear();
    }

    pub fn has_expired_pause(&self) -> bool {
        !self.controls.pauses.is_empty() && self.controls.paused(Timestamp::now()).count() < self.controls.pauses.len()
    }

    pub fn is_paused(&self, queue: &QueueName) -> bool {
        self.controls.pauses.iter().any(|pause| pause.target.covers_queue(queue))
    }

    pub fn are_all_open(&self) -> bool {
        self.are_all_open
    }

    pub fn of(&mut self, class: &str) -> Gate {
        if let Some(gate) = self.gates.get(class) {
            return *gate;
        }
        let settings = &self.plan.settings;
        let configured = settings.workers.get(class).map(|options| options.limits()).unwrap_or_default();
        let gate = match self.controls.limits(class, configured) {
            _ if self.controls.pauses.iter().any(|p| p.target.covers_class(class, &settings.router.catalog)) => {
                Gate::Paused
            }
            limits if limits.is_none() => Gate::Open,
            limits => Gate::Limited(limits),
        };
        if self.gates.len() < MAX_REMEMBERED && class.len() < 1000 {
            self.gates.insert(class.to_owned(), gate);
        }
        gate
    }

    /// Says whether the waitlist is worth asking, in which case its queue must be woken too.
    pub fn wake(&mut self, list: &Waitlist, now: Instant) -> bool {
        let is_worth_asking = self.of(&list.class) != Gate::Paused && !self.is_paused(&list.queue);
        if is_worth_asking {
            self.due.insert(list.clone(), now);
        }
        is_worth_asking
    }

    /// The class is at a limit. If the wait is not known, it is for a slot.
    pub fn rest(&mut self, list: Waitlist, wait: Option<Duration>, now: Instant) {
        self.due.entry(list).or_insert(now + wait.unwrap_or(RECHECK));
    }

    pub fn has_rests(&self) -> bool {
        !self.due.is_empty()
    }

    /// The queues that have a waitlist to ask.
    pub fn due(&self, now: Instant) -> impl Iterator<Item = &QueueName> {
        self.due.iter().filter(move |(_, due)| **due <= now).map(|(list, _)| &list.queue)
    }

    /// Puts each queue's waitlists ahead of it. A limited class is offered no more than `free_threads`.
    pub fn add_waitlists(&mut self, takes: Vec<Take>, now: Instant, free_threads: impl Fn() -> usize) -> Vec<Take> {
        if self.due.is_empty() {
            return takes;
        }
        let mut all = Vec::new();
        for mut take in takes {
            let is_ready = |list: &Waitlist, due: &mut Instant| {
                *due <= now && matches!(&take.source, Source::Queue(queue) if *queue == list.queue)
            };
            let mut lists: Vec<_> = self.due.extract_if(.., is_ready).map(|(list, _)| list).collect();
            fastrand::shuffle(&mut lists);
            for list in lists {
                let limits = match self.of(&list.class) {
                    Gate::Paused => continue,
                    Gate::Limited(limits) => Some((limits, free_threads())),
                    Gate::Open => None,
                };
                all.push(Take { source: Source::Waitlist(list), share: std::mem::take(&mut take.share), limits });
            }
            all.push(take);
        }
        all
    }
}
