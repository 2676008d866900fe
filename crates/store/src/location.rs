//! The places where jobs wait, as operators name them.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::beat::Awaits;
use posse_protocol::{Identity, JobId, Lane, Set, Source, Waitlist};
use tokio::time::{Instant, sleep};

use crate::script::words;
use crate::store::Store;
use crate::{Error, keys};

/// A pool keeps a job that it will not start for a moment only. These bound the wait for that.
const SHORTEST_TRANSIT: Duration = Duration::from_millis(120);
const LONGEST_TRANSIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Queue(QueueName),
    Lane(Lane),
    Set(Set),
    /// Inside a pool, which took it from this queue. It can be seen there, and not changed.
    Pool(QueueName, Awaits),
}

/// A stored job.
#[derive(Clone, Debug)]
pub struct Stored {
    pub payload: Bytes,
    /// In a set, when it is due or when it died.
    pub score: Option<f64>,
}

/// One of the keys that have the jobs of a location.
pub(crate) struct Part {
    pub location: Location,
    pub key: String,
    pub form: Form,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    List,
    Set,
    /// A waitlist of the first release: a sorted set in which each payload follows a ticket.
    Tickets,
}

/// Where a command looks. A queue stands for its waitlists and lanes too.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub sets: Vec<Set>,
    /// `None` is all of them.
    pub queues: Option<Vec<QueueName>>,
    /// If there are any, only the lanes of these.
    pub keys: Vec<KeyId>,
}

impl Location {
    /// Why its jobs are not in their queue.
    pub fn reason(&self) -> Option<&'static str> {
        match self {
            Self::Queue(_) | Self::Set(_) => None,
            Self::Lane(lane) => Some(Self::reason_for(&lane.list, lane.key != KeyId::UNSORTED)),
            Self::Pool(_, awaits) => Some(awaits.name()),
        }
    }

    pub(crate) fn reason_for(list: &Waitlist, has_key: bool) -> &'static str {
        match list.isolation {
            Isolation::None if has_key => "turn_or_limit",
            Isolation::None => "pause_or_limit",
            _ => "crashes",
        }
    }

    /// The queue that its jobs came from.
    pub fn queue(&self) -> Option<&QueueName> {
        match self {
            Self::Queue(queue) | Self::Pool(queue, _) => Some(queue),
            Self::Lane(Lane { list, .. }) => Some(&list.queue),
            Self::Set(_) => None,
        }
    }

    pub(crate) fn list(&self) -> Option<Source> {
        match self {
            Self::Queue(queue) => Some(Source::Queue(queue.clone())),
            Self::Lane(lane) => Some(Source::Lane(lane.clone())),
            Self::Set(_) | Self::Pool(..) => None,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue(queue) => f.write_str(&keys::queue(queue)),
            Self::Lane(Lane { list, .. }) => write!(f, "waitlist:{}", list.queue),
            Self::Set(set) => f.write_str(set.key()),
            Self::Pool(queue, _) => write!(f, "pool:{queue}"),
        }
    }
}

impl Part {
    /// The jobs that a command has aside come first.
    pub fn all_of_queue(queue: &QueueName) -> [Self; 2] {
        let key = keys::queue(queue);
        [keys::Aside::of(&key).key, key].map(|key| Self {
            location: Location::Queue(queue.clone()),
            key,
            form: Form::List,
        })
    }

    /// The keys in which an earlier release may have left the waitlist's jobs, those with the earliest jobs first.
    pub fn all_of_old_waitlist(list: &Waitlist) -> Vec<Self> {
        let part = |key, form| Self { location: Location::Lane(list.clone().unsorted()), key, form };
        let plain = keys::waitlist(keys::OLD_LISTS[list.isolation as usize].1, list);
        let mut found = vec![part(keys::Aside::of(&plain).key, Form::List)];
        if list.isolation == Isolation::None {
            found.push(part(keys::waitlist(keys::OLD_SORTED, list), Form::Tickets));
        }
        found.push(part(plain, Form::List));
        found
    }
}

impl Scope {
    pub fn covers(&self, queue: &QueueName) -> bool {
        self.queues.as_ref().is_none_or(|queues| queues.contains(queue))
    }

    pub(crate) fn has_queues(&self) -> bool {
        self.queues.as_ref().is_none_or(|queues| !queues.is_empty())
    }
}

impl Store {
    /// About how many jobs there are.
    pub async fn count(&mut self, scope: &Scope) -> Result<usize, Error> {
        let (queues, controls) = (self.queues_in(scope).await?, self.controls().await?);
        let mut count = self.survey(&queues).await?.iter().map(|queue| queue.size).sum();
        for (list, lanes) in self.waitlists(&controls).await? {
            count += if scope.covers(&list.queue) { lanes.size } else { 0 };
        }
        for set in &scope.sets {
            count += self.size_of(*set).await?;
        }
        Ok(count)
    }

    pub(crate) async fn queues_in(&mut self, scope: &Scope) -> Result<Vec<QueueName>, Error> {
        Ok(match &scope.queues {
            Some(queues) => queues.clone(),
            None => self.full_queues().await?.into_iter().collect(),
        })
    }

    /// The keys that have the held-back jobs, those of each lane in the order of running.
    pub(crate) async fn lanes_in(&mut self, scope: &Scope) -> Result<Vec<Part>, Error> {
        let controls = self.controls().await?;
        let with_asides: BTreeSet<String> = self.command("SMEMBERS", words![keys::LANE_ASIDES]).await?;
        let mut lanes = BTreeSet::from_iter(with_asides.iter().filter_map(|key| keys::source_of(key)?.lane().cloned()));
        for list in controls.waitlists.into_keys().filter(|list| scope.covers(&list.queue)) {
            let named = scope.keys.iter().copied().chain([KeyId::UNSORTED]);
            let keys = if scope.keys.is_empty() { self.keys_in(&list).await? } else { named.collect() };
            lanes.extend(keys.into_iter().map(|key| Lane { list: list.clone(), key }));
        }

        let mut parts = Vec::new();
        for lane in lanes {
            let key = keys::of(&Source::Lane(lane.clone()));
            let aside = with_asides.contains(&key).then(|| keys::Aside::of(&key).key);
            let part = |key| Part { location: Location::Lane(lane.clone()), key, form: Form::List };
            parts.extend(aside.into_iter().chain([key]).map(part));
        }
        parts.extend(controls.old_waitlists.iter().flat_map(Part::all_of_old_waitlist));
        parts.retain(|part| part.location.queue().is_some_and(|queue| scope.covers(queue)));
        Ok(parts)
    }

    pub(crate) async fn pools(&mut self) -> Result<Vec<Identity>, Error> {
        self.command("ZRANGE", words![keys::LEASES, 0, -1]).await
    }

    /// Waits until the jobs that pools hold now have started, or have gone on to a waitlist or back to their queue.
    pub(crate) async fn await_transit(&mut self, pools: &[Identity]) -> Result<(), Error> {
        let (deadline, mut holds) = (Instant::now() + LONGEST_TRANSIT, Vec::new());
        for identity in pools {
            holds.push((identity, self.held_ids(identity).await?));
        }
        holds.retain(|(_, fields)| !fields.is_empty());
        while !holds.is_empty() && Instant::now() < deadline {
            sleep(SHORTEST_TRANSIT).await;
            let mut unexplained = Vec::new();
            for (identity, fields) in holds {
                let fields = &fields & &self.held_ids(identity).await?;
                let process = self.process(identity.to_string()).await?;
                if process.is_some_and(|process| fields.len() > process.busy + process.waiting.len()) {
                    unexplained.push((identity, fields));
                }
            }
            holds = unexplained;
        }
        Ok(())
    }

    async fn held_ids(&mut self, identity: &Identity) -> Result<BTreeSet<JobId>, Error> {
        Ok(self.held_fields(identity).await?.into_iter().map(|field| field.hold.id).collect())
    }
}
