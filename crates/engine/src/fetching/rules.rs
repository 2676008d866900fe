//! Which classes may run, by the settings and the operator's controls.

use std::collections::HashMap;

use posse_catalog::QueueName;
use posse_config::{Limits, Settings};
use posse_protocol::{Controls, Target};

const MAX_REMEMBERED: usize = 10_000;
const MAX_REMEMBERED_BYTES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rule {
    Free,
    Limited(Limits),
    Paused,
}

pub(super) struct Rules {
    /// Less the pauses that have run out.
    pub controls: Controls,
    /// Whether every class is free, as is usual.
    are_all_free: bool,
    remembered: HashMap<String, Rule>,
}

impl Rules {
    pub fn new(controls: Controls, settings: &Settings) -> Self {
        let are_all_free = controls.pauses.iter().all(|pause| matches!(pause.target, Target::Queue(_)))
            && controls.concurrency.is_empty()
            && controls.rates.is_empty()
            && settings.workers.values().all(|options| options.limits().is_none());
        Self { controls, are_all_free, remembered: HashMap::new() }
    }

    pub fn is_paused(&self, queue: &QueueName) -> bool {
        self.controls.pauses.iter().any(|pause| pause.target.covers_queue(queue))
    }

    pub fn of(&mut self, class: &str, settings: &Settings) -> Rule {
        if self.are_all_free {
            return Rule::Free;
        }
        if let Some(rule) = self.remembered.get(class) {
            return *rule;
        }
        let is_paused =
            self.controls.pauses.iter().any(|pause| pause.target.covers_class(class, &settings.router.catalog));
        let rule = match self.limits(class, settings) {
            _ if is_paused => Rule::Paused,
            limits if limits.is_none() => Rule::Free,
            limits => Rule::Limited(limits),
        };
        if self.remembered.len() < MAX_REMEMBERED && class.len() < MAX_REMEMBERED_BYTES {
            self.remembered.insert(class.to_owned(), rule);
        }
        rule
    }

    pub fn limits(&self, class: &str, settings: &Settings) -> Limits {
        self.controls.limits(class, settings.workers.get(class).map(|options| options.limits()).unwrap_or_default())
    }
}
