//! The limits in force, and which of them a job is under.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use posse_config::{Limits, Settings};
use posse_job::key::KeyId;
use posse_job::{Job, compression};
use posse_protocol::{Moment, Subject};

use crate::redis::Value;
use crate::time::seconds;

/// All the jobs of a class or a queue, or those of one key in it.
pub type Group = (Subject, Option<KeyId>);

/// What a job is, as far as limits and pauses go.
pub struct Standing {
    /// Only if its class or its queue has `fair_by`.
    pub key: Option<KeyId>,
    pub groups: Vec<Group>,
}

/// The limits in force, which settings and operators both change.
pub struct Rules {
    pub settings: Arc<Settings>,
    /// From when every pool that takes jobs has these settings.
    pub(super) settled_at: Moment,
    /// The concurrency that operators have set, as Redis has it, and when that last changed.
    overrides: BTreeMap<Subject, (Option<Option<u32>>, Moment)>,
    /// The fields of the controls that pause or limit jobs, and each moment at which those changed.
    restraints: Vec<Bytes>,
    restrained_at: Vec<Moment>,
    /// When each job that has started under a rate limit was taken.
    pub(super) starts: BTreeMap<Group, Vec<Moment>>,
    /// When a start under each rate limit was last taken back.
    pub refunded_at: BTreeMap<Group, Moment>,
}

impl Standing {
    pub fn of(job: &Job, settings: &Settings) -> Self {
        let job = compression::inflate(job, usize::MAX >> 1).unwrap_or_else(|_| job.clone());
        let mut standing = Self { key: None, groups: Vec::new() };
        for subject in [Subject::Class(job.class().into()), Subject::Queue(job.queue())] {
            standing.groups.push((subject.clone(), None));
            let path = subject.configured(settings).and_then(|flow| flow.fair_by.as_ref());
            if let Some(path) = path.filter(|_| standing.key.is_none()) {
                standing.key = Some(path.id_in(&job));
                standing.groups.push((subject, standing.key));
            }
        }
        standing
    }
}

impl Rules {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            settings,
            settled_at: Moment::default(),
            overrides: BTreeMap::new(),
            restraints: Vec::new(),
            restrained_at: Vec::new(),
            starts: BTreeMap::new(),
            refunded_at: BTreeMap::new(),
        }
    }

    pub fn limits(&self, (subject, key): &Group) -> Limits {
        let flow = subject.configured(&self.settings);
        if key.is_some() {
            return flow.map(|flow| flow.limits_per_key).unwrap_or_default();
        }
        let limits = flow.map(|flow| flow.limits).unwrap_or_default();
        let concurrency = self.overrides.get(subject).and_then(|(concurrency, _)| *concurrency);
        Limits { concurrency: concurrency.unwrap_or(limits.concurrency), ..limits }
    }

    /// Whether every pool that was taking jobs at this moment had today's settings.
    pub fn are_settled(&self, at: Moment) -> bool {
        self.settled_at <= at
    }

    /// No pool with the old settings takes jobs any more.
    pub fn settle(&mut self, now: Moment) {
        self.settled_at = self.settled_at.min(now);
    }

    pub(super) fn read_overrides(&mut self, now: Moment, controls: Option<&Value>) {
        let (mut stored, mut restraints) = (BTreeMap::new(), Vec::new());
        if let Some(Value::Hash(controls)) = controls {
            let restrains = |field: &&Bytes| field.starts_with(b"pause:") || field.starts_with(b"concurrency:");
            restraints.extend(controls.keys().filter(restrains).cloned());
            for (field, value) in controls {
                let [field, value] = [field, value].map(|text| str::from_utf8(text).unwrap());
                let class = field.strip_prefix("concurrency:").map(|name| Subject::Class(name.into()));
                let queue = field.strip_prefix("limit:concurrency:all:queue:").map(|name| Subject::Queue(name.into()));
                stored.extend(class.or(queue).map(|subject| (subject, value.parse().ok())));
            }
        }
        if restraints != self.restraints {
            self.restraints = restraints;
            self.restrained_at.push(now);
        }
        for subject in Vec::from_iter(self.overrides.keys().chain(stored.keys()).cloned()) {
            let concurrency = stored.get(&subject).copied();
            if self.overrides.get(&subject).and_then(|(known, _)| *known) != concurrency {
                self.overrides.insert(subject, (concurrency, now));
            }
        }
    }

    /// Whether a pause, or a class's concurrency limit, was added to the controls or removed `during` this time.
    pub(super) fn have_changed(&self, during: RangeInclusive<Moment>) -> bool {
        self.restrained_at.iter().any(|at| during.contains(at))
    }

    pub fn note_refund(&mut self, now: Moment, group: Group) {
        if self.limits(&group).rate.is_some() {
            self.refunded_at.insert(group, now);
        }
    }

    pub(super) fn forget_starts_since(&mut self, since: Moment) {
        for starts in self.starts.values_mut() {
            starts.retain(|at| *at < since);
        }
    }

    /// Since when the group has had its present limits.
    pub(super) fn changed_at(&self, (subject, key): &Group) -> Moment {
        let overridden_at = self.overrides.get(subject).filter(|_| key.is_none()).map(|(_, at)| *at);
        self.settled_at.max(overridden_at.unwrap_or_default())
    }

    pub(super) fn add_start(&mut self, group: &Group, taken_at: Moment) {
        let Some(rate) = self.limits(group).rate else { return };
        let (starts, count) = (self.starts.entry(group.clone()).or_default(), rate.count as usize);
        starts.insert(starts.partition_point(|other| *other < taken_at), taken_at);
        let is_too_close = |starts: &[Moment]| starts[count] + seconds(0.001) - starts[0] < rate.period;
        assert!(!starts.windows(count + 1).any(is_too_close), "the rate limit of {group:?} is passed");
    }
}
