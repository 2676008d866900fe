//! The jobs that a pool holds, and how far each has come.

use std::{collections::BTreeMap, time::Instant};

use posse_catalog::QueueName;
use posse_job::retry::{Failure, Step};
use posse_job::{Job, Timestamp, unique::Unique};
use posse_runner::{RunnerId, protocol::Moment};
use posse_store::{JobId, Waitlist};

use super::limits::Overdue;
use crate::log::JobLines;

pub(crate) struct Held {
    pub queue: QueueName,
    /// Set if it came by way of one.
    pub waitlist: Option<Waitlist>,
    pub unique: Option<Box<Unique>>,
    /// As it was fetched, so still compressed.
    pub job: Job,
    pub stage: Stage,
    /// The runner that has a thread set aside for it, from [`Stage::Preparing`] on.
    pub runner: Option<RunnerId>,
    /// When it was fetched; once it is running, when it started.
    pub since: Instant,
    pub started_at: Timestamp,
    /// Set once its start has been logged.
    pub lines: Option<JobLines>,
    /// A failure that the pool has seen and logged, of which the class's hooks are still to hear.
    pub doom: Option<Box<Failure>>,
    pub(super) overdue: Option<Box<Overdue>>,
}

#[derive(Debug)]
pub(crate) enum Stage {
    /// In line for a thread, or for an isolation runner.
    Waiting,
    /// It is being inflated, or something must first be written to Redis.
    Preparing,
    Sent {
        start_by: Option<Moment>,
    },
    Running,
    /// It has failed, and its class has been asked this.
    Failing(Box<Step>),
    /// A shutdown cut it short. It is handed back when its runner, with any subprocess, is gone.
    Interrupted,
}

/// Held jobs in the order of fetching, and their total size.
#[derive(Default)]
pub(crate) struct Jobs {
    by_id: BTreeMap<JobId, Held>,
    bytes: usize,
}

impl Jobs {
    pub fn insert(&mut self, id: JobId, queue: QueueName, waitlist: Option<Waitlist>, job: Job, now: Instant) {
        self.bytes += job.as_str().len();
        let started_at = Timestamp::default();
        let held = Held {
            queue,
            waitlist,
            unique: Unique::of(&job).map(Box::new),
            job,
            stage: Stage::Waiting,
            runner: None,
            since: now,
            started_at,
            lines: None,
            doom: None,
            overdue: None,
        };
        self.by_id.insert(id, held);
    }

    pub fn remove(&mut self, id: JobId) -> Option<Held> {
        self.by_id.remove(&id).inspect(|held| self.bytes -= held.job.as_str().len())
    }

    pub fn get(&mut self, id: JobId) -> Option<&mut Held> {
        self.by_id.get_mut(&id)
    }

    /// The job, provided that it is still with this runner. A runner may speak of one that was taken back.
    pub fn with(&mut self, runner: RunnerId, id: JobId) -> Option<&mut Held> {
        self.get(id).filter(|held| held.runner == Some(runner))
    }

    pub fn iter(&self) -> impl Iterator<Item = (JobId, &Held)> {
        self.by_id.iter().map(|(id, held)| (*id, held))
    }

    /// The ids of some jobs, newest first. Handing them back in this order restores the order of their queues.
    pub fn select(&self, is_chosen: impl Fn(&Held) -> bool) -> Vec<JobId> {
        self.by_id.iter().rev().filter(|(_, held)| is_chosen(held)).map(|(id, _)| *id).collect()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
