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
use posse_job::Job;
use tokio::sync::broadcast::{Receiver, error::RecvError};

use crate::script::{Args, Script, args, script};
use crate::{Controls, Exchange, JobId, News, Source, Take, Taken, Traded, Unlock};
use crate::{Error, Identity, Moved, Origin, Place, Set, Store, Transfer, keys, reply::Reply};

static EXCHANGE: Script = script!("common", "flow", "transfer", "waitlist", "exchange");
static RESUME: Script = script!("common", "resume");
static PROBE: Script = script!("probe");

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
        // A job that is missing may have been stored elsewhere, or forgotten. A second copy is the lesser harm.
        let settled: HashSet<&JobId> = unsure.done.iter().collect();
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
        let keys = [keys::CONTROLS.into()].into_iter().chain(exchange.takes.iter().map(|take| take.source.key()));
        let reply = self
            .call(
                &EXCHANGE,
                keys.chain(exchange.awaits_summons.then(|| keys::SUMMONS.into())).collect(),
                self.encode(exchange, id),
            )
            .await?;

        let [moved, takes, claimed, oversized, is_stale, is_summoned, time] = reply.split();
        let [seconds, micros] = time.split().map(|part| part.count() as u64);
        let mut traded = Traded {
            moved: moved.items().zip(exchange.puts.iter().map(|(_, put)| put)).map(Moved::read).collect(),
            taken: std::mem::take(&mut self.adopted),
            taken_at: seconds * 1_000_000 + micros,
            oversized: oversized.count(),
            are_controls_stale: is_stale.count() > 0,
            is_summoned: is_summoned.count() > 0,
            ..Traded::default()
        };
        self.forget_settled(exchange, &traded.moved);

        let mut batches = Vec::new();
        for (Take { source, .. }, [left, payloads, wait]) in exchange.takes.iter().zip(takes.items().map(Reply::split))
        {
            match (left.count(), source) {
                (0, _) => {}
                (2, Source::Waitlist(list)) => {
                    let wait = Duration::from_millis(wait.count() as u64);
                    traded.limited.push((list.clone(), Some(wait).filter(|wait| !wait.is_zero())));
                }
                _ => traded.not_empty.push(source.clone()),
            }
            batches.push((source.clone(), payloads));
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
        args.text(exchange.unlocks.len());
        for Unlock { lock, successor } in &exchange.unlocks {
            match successor {
                Some((queue, job)) => args.lock(lock).text(job.jid()).text(queue).bytes(job.to_bytes()),
                None => args.lock(lock).word("").word("").word(""),
            };
        }
        args.text(exchange.refunds.len());
        for (id, list) in &exchange.refunds {
            args.text(&list.class).text(field(id));
        }
        args.text(&exchange.controls).text(first_id).text(exchange.budget).text(self.max_job_size).text(exchange.due);
        args.text(exchange.summons);
        for take in &exchange.takes {
            args.text(take.share);
            if let Source::Waitlist(list) = &take.source {
                let (limits, most) = take.limits.unwrap_or((Default::default(), u32::MAX as usize));
                let (rate, period) = limits.rate.map(|rate| (rate.count, rate.period.as_millis())).unwrap_or_default();
                args.text(&list.class).text(most).text(limits.concurrency.unwrap_or(0)).text(rate).text(period);
            }
        }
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

    /// Redis will report their next change.
    pub async fn controls(&mut self) -> Result<Controls, Error> {
        self.store.controls().await.inspect_err(|_| self.is_resumed = false)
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

    /// Waits for a change to a key that was seen, or for the connection to close.
    pub async fn news(&mut self) -> News {
        let message = match &mut self.pushes {
            Some(pushes) => tokio::select! {
                message = pushes.recv() => message,
                () = self.store.closed() => return News::Unknown,
            },
            None => Err(RecvError::Closed),
        };
        match message {
            Ok(Invalidation { keys, .. }) => match Vec::from_iter(keys.iter().filter_map(|key| key.as_str()))[..] {
                [keys::SUMMONS] => News::Summons,
                ref keys if keys.is_empty() || keys.contains(&keys::CONTROLS) || keys.contains(&keys::SUMMONS) => {
                    News::Unknown
                }
                ref keys => News::Changed(keys.iter().filter_map(|key| Source::from_key(key)).collect()),
            },
            Err(RecvError::Lagged(_)) => News::Unknown,
            Err(RecvError::Closed) => {
                self.store.closed().await;
                News::Unknown
            }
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
