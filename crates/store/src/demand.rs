//! How many threads each queue could use now. That is what an autoscaler should follow.

use std::collections::BTreeMap;

use posse_catalog::{Catalog, QueueName};
use posse_config::{Flow, Limits};
use posse_job::Timestamp;
use posse_protocol::{Counter, Subject, Waitlist};

use crate::lanes::Lanes;
use crate::script::words;
use crate::store::Store;
use crate::survey::Overview;
use crate::{Error, keys};

#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The waiting jobs that could start now, if there were threads for them.
    pub runnable: usize,
    /// The jobs that were running at their processes' last beats.
    pub running: usize,
}

pub type Demands = BTreeMap<QueueName, Demand>;

impl Store {
    pub async fn demands(&mut self, overview: &Overview, catalog: &Catalog) -> Result<Demands, Error> {
        let runnable = self.runnable(overview, catalog).await?.into_iter();
        let mut demands =
            Demands::from_iter(runnable.map(|(queue, runnable)| (queue, Demand { runnable, running: 0 })));
        for process in overview.processes.iter().filter(|process| process.busy > 0) {
            let counts = match process.running.clone() {
                Some(counts) => Vec::from_iter(counts),
                None => self.running(process).await?.into_iter().map(|job| (job.queue.as_str().into(), 1)).collect(),
            };
            for (queue, count) in counts {
                demands.entry(queue).or_default().running += count;
            }
        }
        Ok(demands)
    }

    /// Jobs that are still in their queue are all counted, since nobody knows their classes or keys yet.
    async fn runnable(&mut self, overview: &Overview, catalog: &Catalog) -> Result<BTreeMap<QueueName, usize>, Error> {
        let (flows, mut class_room) = (overview.flows(), BTreeMap::new());
        let limits = |subject: &Subject| flows.get(subject).map(|flow| flow.limits).unwrap_or_default();
        let mut runnable = BTreeMap::from_iter(overview.queues.iter().map(|queue| (queue.name.clone(), queue.size)));

        let in_lanes = overview.waitlists.iter().map(|(list, lanes)| {
            let ready = lanes.size.saturating_sub(lanes.resting + yet_to_rest(list, lanes, overview));
            (list, ready.min(key_room(list, lanes, &flows).saturating_add(lanes.unsorted)))
        });
        for (list, jobs) in in_lanes {
            if overview.controls.is_class_paused(&list.class, catalog, Timestamp::now()) {
                continue;
            }
            let class = Subject::Class(list.class.clone());
            let room = match class_room.get(&class) {
                Some(room) => *room,
                None => self.room(&class, limits(&class)).await?,
            };
            class_room.insert(class, room - jobs.min(room));
            *runnable.entry(list.queue.clone()).or_default() += jobs.min(room);
        }

        let has_limit_fetch = overview.processes.iter().any(|process| process.has_limit_fetch);
        for queue in overview.queues.iter().filter(|queue| queue.total() > 0) {
            let subject = Subject::Queue(queue.name.clone());
            let mut room = if queue.is_paused { 0 } else { self.room(&subject, limits(&subject)).await? };
            if has_limit_fetch {
                let limits = self.limit_fetch_limits(&queue.name).await?;
                room = room.min(self.room(&subject, limits).await?);
            }
            runnable.entry(queue.name.clone()).and_modify(|jobs| *jobs = room.min(*jobs));
        }
        Ok(runnable)
    }

    async fn room(&mut self, subject: &Subject, limits: Limits) -> Result<usize, Error> {
        let (counter, mut room) = (Counter { subject: subject.clone(), key: None }, usize::MAX);
        if let Some(most) = limits.concurrency {
            room = (most as usize).saturating_sub(self.command("HLEN", words![keys::slots(&counter)]).await?);
        }
        if let Some(rate) = limits.rate {
            let since = (Timestamp::now().as_micros() / 1000).saturating_sub(rate.period.as_millis() as _);
            let starts = self.command("ZCOUNT", words![keys::starts(&counter), since, "+inf"]).await?;
            room = room.min((rate.count as usize).saturating_sub(starts));
        }
        Ok(room)
    }

    /// A pause is a limit of 0.
    pub async fn limit_fetch_limits(&mut self, queue: &QueueName) -> Result<Limits, Error> {
        let key = |name| words![format!("{}{name}:{queue}", keys::LIMIT_FETCH)];
        let pause: Option<String> = self.command("GET", key("pause")).await?;
        let limit: Option<String> = self.command("GET", key("limit")).await?;
        let concurrency = if pause.is_some() { Some(0) } else { limit.and_then(|limit| limit.parse().ok()) };
        Ok(Limits { concurrency, rate: None })
    }
}

/// The jobs of paused keys whose lanes have had no turn since, as far as the sample shows.
fn yet_to_rest(list: &Waitlist, lanes: &Lanes, overview: &Overview) -> usize {
    let paused =
        Vec::from_iter(overview.controls.paused(Timestamp::now()).filter_map(|pause| pause.target.key_in(list)));
    lanes.longest.iter().filter(|lane| !lane.is_resting && paused.contains(&lane.key)).map(|lane| lane.size).sum()
}

/// An upper bound: each key that waits for its turn is taken to have all of its limit free.
fn key_room(list: &Waitlist, lanes: &Lanes, flows: &BTreeMap<Subject, Flow>) -> usize {
    let of_class = flows.get(&Subject::Class(list.class.clone()));
    let has_own_keys = of_class.is_some_and(|flow| flow.fair_by.is_some());
    let of_queue = flows.get(&Subject::Queue(list.queue.clone())).filter(|_| !has_own_keys);
    let limits = of_class.into_iter().chain(of_queue).map(|flow| flow.limits_per_key);
    let counts = limits.flat_map(|limits| [limits.concurrency, limits.rate.map(|rate| rate.count)]).flatten();
    counts.map(|count| lanes.ready_keys * count as usize).min().unwrap_or(usize::MAX)
}
