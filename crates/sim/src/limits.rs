//! Which limits a job counts against, by the settings alone, and the check that none is passed.

use std::collections::BTreeMap;

use posse_config::{Limits, Settings};
use posse_job::key::KeyId;
use posse_job::{Job, compression};
use posse_protocol::{Moment, Subject};

use crate::time::seconds;

/// All the jobs of a class or a queue, or those of one key in it.
pub type Group = (Subject, Option<KeyId>);

/// What a job is, as far as limits and pauses go.
pub struct Standing {
    /// Only if its class or its queue has `fair_by`.
    pub key: Option<KeyId>,
    pub limits: Vec<(Group, Limits)>,
}

/// When each job that has started under a rate limit was taken.
#[derive(Default)]
pub struct Starts(BTreeMap<Group, Vec<Moment>>);

impl Standing {
    pub fn of(job: &Job, settings: &Settings) -> Self {
        let job = compression::inflate(job, usize::MAX >> 1).unwrap_or_else(|_| job.clone());
        let subjects = [Subject::Class(job.class().into()), Subject::Queue(job.queue())];
        let mut standing = Self { key: None, limits: Vec::new() };
        for subject in subjects {
            let Some(flow) = subject.configured(settings) else { continue };
            standing.limits.push(((subject.clone(), None), flow.limits));
            if let Some(path) = flow.fair_by.as_ref().filter(|_| standing.key.is_none()) {
                standing.key = Some(path.id_in(&job));
                standing.limits.push(((subject, standing.key), flow.limits_per_key));
            }
        }
        standing.limits.retain(|(_, limits)| !limits.is_none());
        standing
    }

    pub fn is_in(&self, group: &Group) -> bool {
        self.limits.iter().any(|(other, _)| other == group)
    }
}

impl Starts {
    pub fn add(&mut self, group: &Group, limits: Limits, taken_at: Moment) {
        let Some(rate) = limits.rate else { return };
        let (starts, count) = (self.0.entry(group.clone()).or_default(), rate.count as usize);
        starts.insert(starts.partition_point(|other| *other < taken_at), taken_at);
        let is_too_close = |starts: &[Moment]| starts[count] + seconds(0.001) - starts[0] < rate.period;
        assert!(!starts.windows(count + 1).any(is_too_close), "the rate limit of {group:?} is passed");
    }
}
