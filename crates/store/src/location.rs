//! The places where jobs wait, as operators name them.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use posse_catalog::QueueName;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::beat::Awaits;
use posse_protocol::{Identity, Lane, Set, Source, Waitlist};
use tokio::time::{Instant, sleep};

use crate::reply::Reply;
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
        let locations = [self.queues_in(scope).await?, self.waitlists_in(scope).await?].concat();
        let lists: Vec<_> = locations.iter().filter_map(Location::list).collect();
        let mut count = self.survey(&lists).await?.iter().map(|list| list.size).sum();
        for set in &scope.sets {
            count += self.size_of(*set).await?;
        }
        Ok(count)
    }

    pub(crate) async fn queues_in(&mut self, scope: &Scope) -> Result<Vec<Location>, Error> {
        let queues = match &scope.queues {
            Some(queues) => queues.clone(),
            None => self.full_queues().await?.into_iter().collect(),
        };
        Ok(queues.into_iter().map(Location::Queue).collect())
    }

    pub(crate) async fn waitlists_in(&mut self, scope: &Scope) -> Result<Vec<Location>, Error> {
        let controls = self.controls().await?;
        let mut lists =
            BTreeSet::from_iter(controls.old_waitlists.into_iter().map(|list| Source::Lane(list.unsorted())));
        for list in controls.waitlists.into_keys().filter(|list| scope.covers(&list.queue)) {
            let named = scope.keys.iter().copied().chain([KeyId::UNSORTED]);
            let keys = if scope.keys.is_empty() { self.keys_in(&list).await? } else { named.collect() };
            lists.extend(keys.into_iter().map(|key| Source::Lane(Lane { list: list.clone(), key })));
        }
        let aside = self.command("SMEMBERS", words![keys::WAITLIST_ASIDES]).await?.items();
        lists.extend(aside.filter_map(|key| keys::source_of(&key.text())));
        let location = |source| match source {
            Source::Lane(lane) => Some(Location::Lane(lane)),
            _ => None,
        };
        let is_covered = |source: &Source| source.queue().is_some_and(|queue| scope.covers(queue));
        Ok(lists.into_iter().filter(is_covered).filter_map(location).collect())
    }

    pub(crate) async fn pools(&mut self) -> Result<Vec<Identity>, Error> {
        let leases = self.command("ZRANGE", words![keys::LEASES, 0, -1]).await?;
        Ok(leases.items().map(|identity| identity.text().as_str().into()).collect())
    }

    /// Waits until the jobs that pools hold now have started, or have gone on to a waitlist or back to their queue.
    pub(crate) async fn await_transit(&mut self, pools: &[Identity]) -> Result<(), Error> {
        let (deadline, mut holds) = (Instant::now() + LONGEST_TRANSIT, Vec::new());
        for identity in pools {
            holds.push((identity, self.held_fields(identity).await?));
        }
        holds.retain(|(_, fields)| !fields.is_empty());
        while !holds.is_empty() && Instant::now() < deadline {
            sleep(SHORTEST_TRANSIT).await;
            let mut unexplained = Vec::new();
            for (identity, fields) in holds {
                let fields = &fields & &self.held_fields(identity).await?;
                let process = self.process(identity.to_string()).await?;
                if process.is_some_and(|process| fields.len() > process.busy + process.waiting.len()) {
                    unexplained.push((identity, fields));
                }
            }
            holds = unexplained;
        }
        Ok(())
    }

    async fn held_fields(&mut self, identity: &Identity) -> Result<BTreeSet<String>, Error> {
        Ok(self.command("HKEYS", words![keys::held(identity)]).await?.items().map(Reply::text).collect())
    }
}
