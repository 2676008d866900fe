//! One pool's jobs in Redis.
//!
//! A job is *held* from the step that takes it from its queue to the step that stores its outcome. When a call fails,
//! it may or may not have run. The holder then starts a new connection, which fences the old one off, and compares
//! what Redis says it holds with what it remembers.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use bytes::Bytes;
use fred::{prelude::TrackingInterface, types::client::Invalidation};
use posse_catalog::QueueName;
use posse_job::{Job, Timestamp, Unreadable};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::{Receiver, error::RecvError};

use crate::script::{Args, Script, args, script};
use crate::{Error, Identity, Moved, Origin, Place, Put, Set, Store, Transfer, keys, reply::Reply};

static EXCHANGE: Script = script!("common", "transfer", "exchange");
static RESUME: Script = script!("common", "resume");
static PROBE: Script = script!("probe");

/// A held job's number, unique within its pool. Later jobs have greater numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobId(pub u64);

/// Where a held job was taken from.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Queue(QueueName),
    Due(Set),
}

impl Source {
    /// Where the job goes if it is handed back.
    pub fn home(&self) -> Place {
        match self {
            Self::Queue(queue) => Place::Front(queue.clone()),
            Self::Due(set) => Place::At(*set, Timestamp::now().as_secs_f64()),
        }
    }

    fn field(&self, id: JobId) -> String {
        let mut number = itoa::Buffer::new();
        match self {
            Self::Queue(queue) => [number.format(id.0), ":queue:", queue].concat(),
            Self::Due(set) => [number.format(id.0), ":", set.key()].concat(),
        }
    }

    pub(crate) fn read_field(field: &str) -> Option<(JobId, Self)> {
        let (id, key) = field.split_once(':')?;
        let set = || Set::ALL.into_iter().find(|set| set.key() == key).map(Self::Due);
        Some((JobId(id.parse().ok()?), keys::queue_name(key).map(Self::Queue).or_else(set)?))
    }
}

pub type Payload = Result<Job, Unreadable>;

/// A job that the pool now holds.
#[derive(Debug)]
pub struct Taken {
    pub id: JobId,
    pub source: Source,
    pub payload: Payload,
}

/// A queue to take from. What it leaves of its share passes to the next.
#[derive(Clone, Debug, PartialEq)]
pub struct Take {
    pub queue: QueueName,
    pub share: usize,
}

/// What a pool asks of Redis in one step. Settling a job that the pool no longer holds does nothing.
#[derive(Debug, Default)]
pub struct Exchange {
    /// Jobs that are finished with.
    pub done: Vec<JobId>,
    /// Jobs to store elsewhere, or to rewrite.
    pub puts: Vec<(JobId, Put)>,
    pub takes: Vec<Take>,
    /// Taking stops after the job that passes this many bytes.
    pub budget: usize,
    /// How many due jobs to take from each set.
    pub due: usize,
}

impl Exchange {
    pub fn is_empty(&self) -> bool {
        self.done.is_empty() && self.puts.is_empty() && self.takes.is_empty() && self.due == 0
    }
}

/// What came of an [`Exchange`].
#[derive(Debug, Default)]
pub struct Traded {
    /// One for each put.
    pub moved: Vec<Moved>,
    pub taken: Vec<Taken>,
    /// The queues, of those asked, that still hold jobs.
    pub not_empty: Vec<QueueName>,
    /// How many jobs were too large to take, and went to `dead`.
    pub oversized: usize,
}

/// Takes and settles jobs for one pool.
pub struct Holder {
    store: Store,
    identity: Identity,
    key: String,
    lease: Duration,
    max_job_size: usize,
    connections: u64,
    next_id: u64,
    /// Each job as Redis has it, to put it back if Redis forgets.
    held: BTreeMap<JobId, (Source, Option<Job>)>,
    /// Jobs that a lost reply was bringing.
    adopted: Vec<Taken>,
    pushes: Option<Receiver<Invalidation>>,
    is_resumed: bool,
}

impl Holder {
    pub fn new(store: Store, identity: Identity, lease: Duration, max_job_size: usize) -> Self {
        Self {
            key: keys::held(&identity),
            store,
            identity,
            lease,
            max_job_size,
            connections: 0,
            next_id: 1,
            held: BTreeMap::new(),
            adopted: Vec::new(),
            pushes: None,
            is_resumed: false,
        }
    }

    /// Whether the next call can go ahead without [`resume`](Self::resume).
    pub fn is_resumed(&self) -> bool {
        self.is_resumed && self.store.is_connected()
    }

    /// Whether Redis tells us of pushes. If not, the queues must be polled.
    pub fn is_tracking(&self) -> bool {
        self.pushes.is_some()
    }

    /// Connects, takes a lease, and makes our memory and Redis's agree. `unsure` may or may not have run.
    pub async fn resume(&mut self, unsure: &Exchange) -> Result<(), Error> {
        self.is_resumed = false;
        self.store.disconnect();
        self.connections += 1;
        let pushes = self.store.client().await?.invalidation_rx();
        let tracking = self.store.try_command("CLIENT", args!["TRACKING", "ON", "NOLOOP"]).await?;
        self.pushes = tracking.is_ok().then_some(pushes);

        let args = args![self.identity, self.fence(), self.key, self.lease.as_millis()];
        let reply = self.store.eval(&RESUME, args![], args).await?;
        if reply.is_nil() {
            return Err(Error::Revoked);
        }
        let mut fields: Vec<String> = reply.items().map(Reply::text).collect();
        let present: HashSet<JobId> = fields.iter().filter_map(|field| Some(Source::read_field(field)?.0)).collect();
        self.restore(&present, unsure).await?;

        fields.retain(|field| Source::read_field(field).is_some_and(|(id, _)| !self.held.contains_key(&id)));
        while !fields.is_empty() {
            for orphan in self.store.orphans(&self.identity, &mut fields).await? {
                let taken = self.remember(orphan.id, orphan.source, &orphan.payload);
                self.adopted.push(taken);
            }
        }
        self.adopted.sort_by_key(|taken| taken.id);
        self.is_resumed = true;
        Ok(())
    }

    /// Holds again whatever Redis has lost, in a restart without persistence or a failover.
    async fn restore(&mut self, present: &HashSet<JobId>, unsure: &Exchange) -> Result<(), Error> {
        let leaving = unsure.puts.iter().filter(|(_, put)| !matches!(put.place, Place::Held)).map(|(id, _)| id);
        let settled: HashSet<&JobId> = unsure.done.iter().chain(leaving).collect();
        let lost = self.held.iter().filter(|(id, _)| !present.contains(id) && !settled.contains(id));
        let mut args = args![self.key];
        for (id, (source, job)) in lost {
            if let Some(job) = job {
                args.text(source.field(*id)).bytes(job.to_bytes());
            }
        }
        if args.values.len() > 1 {
            self.store.command("HSET", args).await?;
        }
        Ok(())
    }

    /// Settles and takes jobs in one atomic step. After an error, [`resume`](Self::resume) and ask again.
    pub async fn exchange(&mut self, exchange: &Exchange) -> Result<Traded, Error> {
        let mut id = self.next_id;
        self.next_id += (exchange.takes.iter().map(|take| take.share).sum::<usize>() + 2 * exchange.due) as u64;
        let queues = exchange.takes.iter().map(|take| keys::queue(&take.queue)).collect();
        let reply = self.call(&EXCHANGE, queues, self.encode(exchange, id)).await?;

        let [moved, takes, claimed, oversized] = reply.split();
        let mut traded = Traded {
            moved: moved.items().map(Moved::read).collect(),
            taken: std::mem::take(&mut self.adopted),
            not_empty: Vec::new(),
            oversized: oversized.count(),
        };
        self.forget_settled(exchange, &traded.moved);
        let mut batches = Vec::new();
        for (Take { queue, .. }, [has_more, payloads]) in exchange.takes.iter().zip(takes.items().map(Reply::split)) {
            traded.not_empty.extend((has_more.count() > 0).then(|| queue.clone()));
            batches.push((Source::Queue(queue.clone()), payloads));
        }
        batches.extend([Set::Retry, Set::Schedule].map(Source::Due).into_iter().zip(claimed.items()));
        for (source, payloads) in batches {
            for payload in payloads.items() {
                traded.taken.push(self.remember(JobId(id), source.clone(), &payload.bytes().unwrap_or_default()));
                id += 1;
            }
        }
        Ok(traded)
    }

    /// The arguments that `exchange.lua` reads.
    fn encode(&self, exchange: &Exchange, first_id: u64) -> Args {
        let field = |id: &JobId| self.held.get(id).map(|(source, _)| source.field(*id)).unwrap_or_default();
        let mut args = self.store.transfer_header();
        args.text(&self.identity).text(self.fence()).text(&self.key).text(exchange.done.len());
        for id in &exchange.done {
            args.bytes(field(id).into());
        }
        args.text(exchange.puts.len());
        for (id, put) in &exchange.puts {
            Transfer { from: Origin::Held { key: self.key.clone(), field: field(id) }, to: put.clone() }
                .encode(&mut args);
        }
        args.text(first_id).text(exchange.budget).text(self.max_job_size);
        for take in &exchange.takes {
            args.text(take.share);
        }
        args.text(exchange.due).text(exchange.due);
        args
    }

    fn remember(&mut self, id: JobId, source: Source, payload: &Bytes) -> Taken {
        let payload = Job::parse(payload);
        self.held.insert(id, (source.clone(), payload.as_ref().ok().cloned()));
        Taken { id, source, payload }
    }

    fn forget_settled(&mut self, exchange: &Exchange, moved: &[Moved]) {
        for id in &exchange.done {
            self.held.remove(id);
        }
        for ((id, put), moved) in exchange.puts.iter().zip(moved) {
            match (&put.place, self.held.get_mut(id)) {
                _ if *moved == Moved::Blocked => {}
                (Place::Held, Some((_, job))) => job.clone_from(&put.job),
                _ => _ = self.held.remove(id),
            }
        }
    }

    /// The queues that hold jobs. Redis will report the next push to each of the others.
    pub async fn probe(&mut self, queues: &[QueueName]) -> Result<Vec<QueueName>, Error> {
        let mut not_empty = Vec::new();
        for queues in queues.chunks(1000) {
            let found = self.call(&PROBE, queues.iter().map(|queue| keys::queue(queue)).collect(), args![]).await?;
            not_empty.extend(found.items().filter_map(|position| queues.get(position.count()).cloned()));
        }
        Ok(not_empty)
    }

    /// Waits for a push to a queue that was seen empty, and names it. `None` means that any queue may have changed.
    pub async fn pushed(&mut self) -> Option<Vec<QueueName>> {
        let Some(pushes) = &mut self.pushes else { return self.store.closed().await };
        let message = tokio::select! {
            message = pushes.recv() => message,
            closed = self.store.closed() => return closed,
        };
        match message {
            Ok(Invalidation { keys, .. }) if !keys.is_empty() => {
                Some(keys.iter().filter_map(|key| keys::queue_name(key.as_str()?)).collect())
            }
            Err(RecvError::Closed) => self.store.closed().await,
            _ => None,
        }
    }

    /// Runs a script. A nil reply means that the fence is no longer ours.
    async fn call(&mut self, script: &Script, keys: Args, args: Args) -> Result<Reply, Error> {
        self.is_resumed = false;
        let reply = self.store.eval(script, keys, args).await?;
        self.is_resumed = !reply.is_nil();
        if self.is_resumed { Ok(reply) } else { Err(Error::Unavailable("Redis no longer knows this pool".into())) }
    }

    fn fence(&self) -> String {
        format!("{}/{}", self.connections, self.lease.as_millis())
    }
}
