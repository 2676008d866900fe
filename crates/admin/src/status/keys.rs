//! What `posse status` finds of keys and their limits. The fields are the keys of `--json`.

use posse_catalog::{Catalog, QueueName};
use posse_config::{Limits, Weight};
use posse_job::Timestamp;
use posse_job::key::KeyPath;
use posse_protocol::{Part, Subject, Waitlist};
use posse_store::{LaneState, Overview};
use serde::Serialize;

use crate::KeyPaths;

/// How many keys are named.
const MAX_KEYS: usize = 10;

#[derive(Serialize)]
pub struct WaitingKey {
    /// Its text, or `#` and its id if that is filtered.
    pub key: String,
    pub queue: QueueName,
    /// `*` stands for the queue's other classes, and `throttled:NAME` for those of a sidekiq-throttled strategy.
    pub class: String,
    pub waiting: usize,
    pub running: usize,
    /// Of its next job.
    pub latency_s: f64,
    /// `turn`, `limit` or `pause`.
    pub waits_for: &'static str,
}

/// A limit on a queue, on each key, or on one key; or the bare fact of fair order.
#[derive(Serialize)]
pub struct Rule {
    /// `class` or `queue`.
    pub kind: &'static str,
    pub name: String,
    /// `all`, `each_key` or `key`.
    pub jobs: &'static str,
    pub key: Option<String>,
    pub fair_by: Option<KeyPath>,
    #[serde(flatten)]
    pub limits: Limits,
    pub weight: Option<Weight>,
}

impl WaitingKey {
    /// The flag and the name by which to pause or limit it.
    pub fn subject(&self) -> (&'static str, &str) {
        let is_shared = self.class == Waitlist::ANY_CLASS || self.class.starts_with(Waitlist::THROTTLED);
        if is_shared { ("queue", &self.queue) } else { ("class", &self.class) }
    }

    /// Those with the most waiting jobs, the most first.
    pub fn busiest(overview: &Overview, paths: &KeyPaths<'_>, catalog: &Catalog) -> Vec<Self> {
        let mut lanes = Vec::from_iter(
            overview.waitlists.iter().flat_map(|(list, lanes)| lanes.longest.iter().map(move |lane| (list, lane))),
        );
        lanes.sort_by_key(|(_, lane)| std::cmp::Reverse(lane.size));
        let now = Timestamp::now();
        let describe = |(list, lane): (&Waitlist, &LaneState)| {
            let is_paused = overview.controls.paused(now).any(|pause| {
                let target = &pause.target;
                target.key_in(list) == Some(lane.key)
                    || target.covers_queue(&list.queue)
                    || target.covers_class(&list.class, catalog)
            });
            let since = lane.next.as_ref().and_then(|job| job.waiting_since());
            Self {
                key: paths.name(lane.key, lane.next.as_ref(), &list.queue).to_string(),
                queue: list.queue.clone(),
                class: list.class.to_string(),
                waiting: lane.size,
                running: lane.held,
                latency_s: since.map_or(0.0, |since| now.since(since).as_secs_f64()),
                waits_for: if is_paused {
                    "pause"
                } else if lane.is_resting {
                    "limit"
                } else {
                    "turn"
                },
            }
        };
        lanes.into_iter().take(MAX_KEYS).map(describe).collect()
    }
}

impl Rule {
    pub fn all(overview: &Overview) -> Vec<Self> {
        let (flows, mut rules) = (overview.flows(), Vec::new());
        let new = |subject: &Subject, jobs, limits| {
            let (kind, name) = subject.parts();
            Self { kind, name: name.into(), jobs, key: None, fair_by: None, limits, weight: None }
        };
        for (subject, flow) in &flows {
            if matches!(subject, Subject::Queue(_)) && !flow.limits.is_none() {
                rules.push(new(subject, "all", flow.limits));
            }
            if flow.fair_by.is_some() || !flow.limits_per_key.is_none() {
                rules.push(Self { fair_by: flow.fair_by.clone(), ..new(subject, "each_key", flow.limits_per_key) });
            }
        }
        for ((subject, part), change) in &overview.controls.overrides {
            if let (Part::Key(_), Some(key), Some(flow)) = (part, &change.key, flows.get(subject)) {
                let rule = new(subject, "key", change.applied_to(flow.limits_per_key));
                rules.push(Self { key: Some(key.to_string()), weight: change.weight, ..rule });
            }
        }
        rules
    }
}
