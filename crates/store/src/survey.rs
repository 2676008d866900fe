//! Looking at the whole system: how many jobs wait where, and who would take them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use posse_catalog::{Catalog, QueueName};
use posse_config::{Flow, Limits};
use posse_job::{Job, Timestamp};
use posse_protocol::beat::Awaits;
use posse_protocol::{Controls, Lane, Set, Source, Subject, Waitlist};
use serde::Deserialize;

use crate::error::is_mistyped;
use crate::link::Link;
use crate::processes::{Process, Waiting};
use crate::recovery::READ_BYTES;
use crate::reply::Payload;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, Lanes, Location, keys};

static SURVEY: Script = script!("survey_queues");
static SAMPLE: Script = script!("sample");

const QUEUES_AT_ONCE: usize = 100;
/// How many jobs stand for a queue. Redis walks a list to reach each.
const SAMPLE_SIZE: usize = 100;

#[derive(Clone, Debug)]
pub struct Overview {
    pub queues: Vec<QueueState>,
    pub processes: Vec<Process>,
    pub controls: Controls,
    /// Those that hold jobs.
    pub waitlists: BTreeMap<Waitlist, Lanes>,
    /// The jobs that pools hold, and cannot start.
    pub in_pools: Vec<Waiting>,
    /// The keys that hold another type than they should. They count as empty.
    pub mistyped: Vec<String>,
    sets: [usize; 3],
}

/// Sidekiq's own list for a queue.
#[derive(Deserialize)]
pub(crate) struct ListState {
    pub size: usize,
    /// Since when its next job has waited.
    #[serde(deserialize_with = "crate::lanes::time")]
    since: Option<Timestamp>,
    is_mistyped: bool,
}

#[derive(Clone, Debug)]
pub struct QueueState {
    pub name: QueueName,
    /// The jobs in Sidekiq's own list.
    pub size: usize,
    /// The jobs in its waitlists or with a pool that has lost its lease, which `size` leaves out.
    pub waiting: usize,
    /// Those of `waiting` whose class or key is paused.
    pub waiting_paused: usize,
    /// How long the oldest job has waited, of those whose class or key is not paused.
    pub latency: Duration,
    /// The same of all its jobs.
    pub oldest: Duration,
    /// Whether those two are from a sample of its lanes, and so may be too low.
    pub is_sampled: bool,
    /// The processes that take from it, less the quiet ones.
    pub listeners: usize,
    /// The pools that have it and have missed no beat, even quiet ones.
    pub pools: usize,
    pub is_paused: bool,
}

impl Overview {
    pub fn size_of(&self, set: Set) -> usize {
        self.sets[set as usize]
    }

    /// The limits and keys in force, from the live pools' settings and the controls.
    pub fn flows(&self) -> BTreeMap<Subject, Flow> {
        let changed = self.controls.overrides.keys().map(|(subject, _)| (subject.clone(), Flow::default()));
        let mut flows: BTreeMap<_, _> = changed.collect();
        flows.extend(self.processes.iter().flat_map(Process::flows));
        flows.iter_mut().for_each(|(subject, flow)| *flow = self.controls.flow(subject, Some(flow)));
        flows
    }

    /// Those of whole classes.
    pub fn limits(&self) -> BTreeMap<String, Limits> {
        let of_class = |(subject, flow): (Subject, Flow)| match subject {
            Subject::Class(class) => Some((class.to_string(), flow.limits)),
            Subject::Queue(_) => None,
        };
        self.flows().into_iter().filter_map(of_class).collect()
    }

    /// How many jobs each waitlist holds back for each reason.
    pub fn held_back(&self) -> impl Iterator<Item = (&Waitlist, usize, &'static str)> {
        let by_reason = self.waitlists.iter().flat_map(|(list, lanes)| {
            let keyed = lanes.size.saturating_sub(lanes.unsorted);
            [(list, lanes.unsorted, Location::reason_for(list, false)), (list, keyed, Location::reason_for(list, true))]
        });
        by_reason.filter(|(_, size, _)| *size > 0)
    }

    /// Adds to each of Sidekiq's lists the jobs that have left it, and still wait.
    fn queue_states(
        &self,
        lists: impl Iterator<Item = (QueueName, ListState)>,
        catalog: &Catalog,
        now: Timestamp,
    ) -> Vec<QueueState> {
        let age = |since: Option<Timestamp>| since.map(|since| now.since(since)).unwrap_or_default();
        let mut queues = BTreeMap::new();
        for (name, ListState { size, since, .. }) in lists {
            let state = QueueState {
                name: name.clone(),
                size,
                waiting: 0,
                waiting_paused: 0,
                latency: age(since),
                oldest: age(since),
                is_sampled: false,
                listeners: 0,
                pools: 0,
                is_paused: self.controls.paused(now).any(|pause| pause.target.covers_queue(&name)),
            };
            queues.insert(name, state);
        }
        for (list, lanes) in &self.waitlists {
            let Some(queue) = queues.get_mut(&list.queue) else { continue };
            let is_paused = self.controls.is_class_paused(&list.class, catalog, now);
            queue.waiting += lanes.size;
            queue.waiting_paused += if is_paused { lanes.size } else { lanes.paused };
            queue.latency = queue.latency.max(age(lanes.unpaused_since.filter(|_| !is_paused)));
            queue.oldest = queue.oldest.max(age(lanes.since));
            queue.is_sampled |= lanes.is_sampled;
        }
        for job in self.in_pools.iter().filter(|job| job.awaits == Awaits::Recovery) {
            queues.entry(job.queue.clone()).and_modify(|queue| queue.waiting += 1);
        }
        for process in &self.processes {
            for name in BTreeSet::from_iter(&process.queues) {
                let Some(queue) = queues.get_mut(name) else { continue };
                queue.listeners += usize::from(!process.is_quiet);
                queue.pools += usize::from(process.is_posse() && !process.is_silent(now));
            }
        }
        queues.into_values().collect()
    }
}

impl QueueState {
    pub fn total(&self) -> usize {
        self.size + self.waiting
    }

    pub fn is_unheard(&self) -> bool {
        self.total() > 0 && self.listeners == 0
    }

    /// Whether it has held-back jobs that are not paused, and none of its listeners is a pool that could take them.
    pub fn is_stranded(&self) -> bool {
        self.waiting > self.waiting_paused && self.listeners > 0 && self.pools == 0
    }

    pub fn stranded_warning(&self) -> String {
        let (name, count) = (&self.name, self.waiting - self.waiting_paused);
        format!("no pool works the queue {name}, and plain Sidekiq cannot see {count} of its jobs; run `posse release`")
    }

    pub fn unheard_warning(&self) -> String {
        let (name, count) = (&self.name, self.total());
        let jobs = if count == 1 { "job" } else { "jobs" };
        format!(
            "the queue {name} holds {count} {jobs} and has no live listener; move them with `posse migrate`, or add \
             {name} to a group"
        )
    }
}

impl<L: Link> Store<L> {
    /// The queues that hold jobs, registered or not. GitLab unregisters those that it no longer routes to.
    ///
    /// This reads the whole keyspace, in small steps, so it is for commands and not for daemons.
    pub async fn full_queues(&mut self) -> Result<BTreeSet<QueueName>, Error> {
        let aside: Vec<QueueName> = self.command("SMEMBERS", words![keys::QUEUE_ASIDES]).await?;
        let lists = self.lists_matching(&keys::queue("*")).await?;
        Ok(lists.iter().filter_map(|key| keys::queue_name(key)).chain(aside).collect())
    }

    pub(crate) async fn lists_matching(&mut self, pattern: &str) -> Result<BTreeSet<String>, Error> {
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let page: Vec<String>;
            (cursor, page) =
                self.command("SCAN", words![cursor, "MATCH", pattern, "COUNT", 1000, "TYPE", "list"]).await?;
            found.extend(page);
            if cursor == "0" {
                return Ok(found);
            }
        }
    }

    /// It covers the queues in `names`, those that clients have registered, and those that processes listen to.
    /// The catalogue says which classes a paused query covers.
    pub async fn overview(&mut self, mut names: BTreeSet<QueueName>, catalog: &Catalog) -> Result<Overview, Error> {
        let (mut mistyped, mut processes) = (Vec::new(), Vec::new());
        for identity in or_empty(self.identities().await, keys::PROCESSES, &mut mistyped)? {
            processes.extend(or_empty(self.process(identity.clone()).await, &identity, &mut mistyped)?);
        }
        // No pool can beat while its lease or its fence is mistyped, so none can say so.
        let in_pools = or_empty(self.waiting_in_pools(&processes).await, keys::LEASES, &mut mistyped)?;
        or_empty(self.tell("HLEN", words![keys::FENCES]).await, keys::FENCES, &mut mistyped)?;
        let controls = or_empty(self.controls().await, keys::CONTROLS, &mut mistyped)?;
        let waitlists = self.waitlists(&controls).await?;
        let registered: Vec<QueueName> =
            or_empty(self.command("SMEMBERS", words![keys::QUEUES]).await, keys::QUEUES, &mut mistyped)?;
        let mut sets = [0; 3];
        for set in Set::ALL {
            sets[set as usize] = or_empty(self.size_of(set).await, set.key(), &mut mistyped)?;
        }

        names.extend(registered);
        names.extend(waitlists.keys().map(|list| list.queue.clone()));
        names.extend(in_pools.iter().map(|job| job.queue.clone()));
        names.extend(processes.iter().flat_map(|process| &process.queues).cloned());
        let names = Vec::from_iter(names);
        let lists = self.survey(&names).await?;
        mistyped
            .extend(names.iter().zip(&lists).filter(|(_, list)| list.is_mistyped).map(|(name, _)| keys::queue(name)));

        let mut overview = Overview { queues: Vec::new(), processes, controls, waitlists, in_pools, mistyped, sets };
        overview.queues = overview.queue_states(names.into_iter().zip(lists), catalog, self.link.now());
        Ok(overview)
    }

    pub(crate) async fn size_of(&mut self, set: Set) -> Result<usize, Error> {
        self.command("ZCARD", words![set.key()]).await
    }

    pub(crate) async fn survey(&mut self, queues: &[QueueName]) -> Result<Vec<ListState>, Error> {
        let mut found = Vec::new();
        while found.len() < queues.len() {
            let keys = Vec::from_iter(queues[found.len()..].iter().take(QUEUES_AT_ONCE).map(|name| keys::queue(name)));
            found.append(&mut self.eval(SURVEY.call().with("queues", keys).with("budget", READ_BYTES)).await?);
        }
        Ok(found)
    }

    /// About how many of a queue's jobs each class has, in Sidekiq's own list and in the queue's waitlists.
    pub async fn classes_in(&mut self, queue: &QueueState, overview: &Overview) -> Result<HashMap<String, f64>, Error> {
        let mut classes = self.classes_in_list(keys::queue(&queue.name), queue.size).await?;
        for (list, lanes) in overview.waitlists.iter().filter(|(list, _)| list.queue == queue.name) {
            if !list.is_shared() {
                *classes.entry(list.class.to_string()).or_default() += lanes.size as f64;
                continue;
            }
            // These lanes may mix classes. The longest stand for them all.
            let scale = lanes.size as f64 / lanes.longest.iter().map(|lane| lane.size).sum::<usize>().max(1) as f64;
            for lane in &lanes.longest {
                let key = keys::of(&Source::Lane(Lane { list: list.clone(), key: lane.key }));
                for (class, count) in self.classes_in_list(key, lane.size).await? {
                    *classes.entry(class).or_default() += count * scale;
                }
            }
        }
        Ok(classes)
    }

    /// The same of one list, from one job in each of [`SAMPLE_SIZE`] equal stretches.
    async fn classes_in_list(&mut self, key: String, size: usize) -> Result<HashMap<String, f64>, Error> {
        if size == 0 {
            return Ok(HashMap::new());
        }
        let stretches = size.min(SAMPLE_SIZE);
        let bound = |index: usize| index * size / stretches;
        let mut positions: Vec<_> = (0..stretches).map(|n| fastrand::usize(bound(n)..bound(n + 1))).collect();
        // Huge jobs cut the sample short.
        fastrand::shuffle(&mut positions);

        let call = SAMPLE.call().with("key", key).with("positions", positions);
        let sample: Vec<Option<Payload>> = self.eval(call.with("budget", READ_BYTES)).await?;
        let mut classes = HashMap::new();
        for job in sample.iter().flatten().filter_map(|Payload(payload)| Job::parse(payload).ok()) {
            *classes.entry(format!("{:.200}", job.class())).or_default() += size as f64 / sample.len() as f64;
        }
        Ok(classes)
    }
}

/// One key of the wrong type must not hide the rest from someone who is looking for the fault.
fn or_empty<T: Default>(read: Result<T, Error>, key: &str, mistyped: &mut Vec<String>) -> Result<T, Error> {
    match read {
        Err(error) if is_mistyped(&error, key) => {
            mistyped.push(key.into());
            Ok(T::default())
        }
        read => read,
    }
}
