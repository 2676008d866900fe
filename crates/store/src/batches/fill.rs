//! Making a batch, and adding jobs to one.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_job::batch::{self, BatchEvent};
use posse_job::unique::Dropped;
use posse_job::{Jid, Job, NewJob, TimeUnit, Timestamp, due, unique};
use posse_protocol::{Locking, Place, Put};
use serde::Deserialize;
use serde_json::{Value, json};

use super::lease::{Hold, Lease};
use crate::Error;
use crate::client::{Client, EnqueueError, Prepared, failed};
use crate::link::Link;
use crate::one_move::LockArguments;
use crate::script::{Script, script};
use crate::store::Store;
use crate::transfer::log_dropped;

static CHANGE: Script = script!("change_batches");

/// Jobs are stored this many at a time.
const PART: usize = 500;
const DAY: Duration = Duration::from_secs(86_400);

/// A batch to make: what it is called, and which jobs follow from it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct NewBatch {
    description: String,
    tags: Vec<String>,
    callback_queue: Option<String>,
    callbacks: Vec<(BatchEvent, NewJob)>,
    linger: Option<Duration>,
    lifetime: Option<Duration>,
}

/// A batch that jobs are being added to. It cannot end until it is [closed](Self::close).
///
/// Up to 500 jobs are stored in one step, at the close. More are stored as they come, so that memory stays flat. If
/// such a batch is dropped without a close, it can finish, but never succeeds.
#[must_use = "a batch must be closed"]
pub struct Batch {
    client: Client,
    bid: String,
    /// The job that is adding, whose context the new jobs inherit.
    by: Option<Job>,
    hold: Hold,
    /// Set while Redis has the hold.
    lease: Option<Lease>,
    unsent: Option<Stub>,
    jobs: Vec<Prepared>,
    /// A part that Redis may or may not have. It is sent again as it was, so that Redis can tell.
    unconfirmed: Option<Additions>,
}

/// Why a batch was not changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// A job was refused, or Redis did not answer.
    #[error(transparent)]
    Enqueue(#[from] EnqueueError),
    /// No batch has this id, or it has expired.
    #[error("there is no batch {0}")]
    Missing(String),
    /// The batch with this id has finished or been cancelled.
    #[error("the batch {0} has finished or been cancelled, and takes no more jobs")]
    Closed(String),
    /// The batch with this id is as deep as batches may be.
    #[error("the batch {0} is 32 deep, and can have no child")]
    TooDeep(String),
}

/// A new batch, as Redis is told of it.
#[derive(Clone, Debug, Default)]
pub struct Stub {
    pub bid: String,
    pub parent: Option<String>,
    pub description: String,
    pub tags: Vec<String>,
    pub callback_queue: Option<String>,
    pub callbacks: Vec<(BatchEvent, Job)>,
    /// How long it is kept after its last change, and after its success.
    pub lasts: (Duration, Duration),
}

/// What `change_batches.lua` does in one step.
#[derive(Debug, Default)]
pub struct Additions {
    /// Redis does not do the same twice.
    pub id: String,
    pub by: Option<String>,
    pub new: Vec<Stub>,
    pub holds: Vec<Hold>,
    /// Each job names its batch.
    pub jobs: Vec<Put>,
}

impl NewBatch {
    /// One with no description and no callbacks.
    pub fn new() -> Self {
        Self::default()
    }

    /// What `posse batches` calls it.
    pub fn description(self, text: impl Into<String>) -> Self {
        Self { description: text.into(), ..self }
    }

    /// Labels by which Ruby's `BatchSet#scan_tags` finds it.
    pub fn tags(self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { tags: tags.into_iter().map(Into::into).collect(), ..self }
    }

    /// The queue of all its callbacks, in place of their own.
    pub fn callback_queue(self, queue: impl Into<String>) -> Self {
        Self { callback_queue: Some(queue.into()), ..self }
    }

    /// Has this job enqueued, once, at that event.
    pub fn on(mut self, event: BatchEvent, job: NewJob) -> Self {
        self.callbacks.push((event, job));
        self
    }

    /// How long its status is kept after its success, in place of a day.
    pub fn linger(self, time: Duration) -> Self {
        Self { linger: Some(time), ..self }
    }

    /// How long it is kept after its last change, in place of 30 days.
    pub fn lifetime(self, time: Duration) -> Self {
        Self { lifetime: Some(time), ..self }
    }
}

impl Client {
    /// `by` is the job that is asking.
    pub fn begin_batch(&self, new: NewBatch, parent: Option<String>, by: Option<&Job>) -> Result<Batch, BatchError> {
        let mut batch = self.reopen_batch(&Jid::random().to_string(), by);
        let NewBatch { description, tags, callback_queue, callbacks, linger, lifetime } = new;
        let callback = |(event, mut job): (BatchEvent, NewJob)| {
            if let Some(queue) = &callback_queue {
                job = job.queue(queue);
            }
            let job = batch.prepare(job.option(batch::CALLBACK_KEY, batch.bid.as_str()), parent.as_deref())?;
            Ok((event, job.job().edit().remove(unique::KEY).remove("at").finish()))
        };
        let callbacks = callbacks.into_iter().map(callback).collect::<Result<_, BatchError>>()?;
        let lasts = (lifetime.unwrap_or(30 * DAY), linger.unwrap_or(DAY));
        batch.unsent =
            Some(Stub { bid: batch.bid.clone(), parent, description, tags, callback_queue, callbacks, lasts });
        Ok(batch)
    }

    pub fn reopen_batch(&self, bid: &str, by: Option<&Job>) -> Batch {
        let id = format!("hold:{}", Jid::random());
        let hold = Hold { bid: bid.into(), id, by: by.map(|job| job.jid().into_owned()), is_last: false };
        Batch {
            client: self.clone(),
            bid: bid.into(),
            by: by.cloned(),
            hold,
            lease: None,
            unsent: None,
            jobs: Vec::new(),
            unconfirmed: None,
        }
    }
}

impl Batch {
    /// The batch's id.
    pub fn bid(&self) -> &str {
        &self.bid
    }

    /// Adds a job, and gives its jid. One that is dropped for a twin is not counted.
    ///
    /// After an error this job has not been added. If the next call comes within a minute, no earlier one is doubled.
    pub async fn add(&mut self, job: NewJob) -> Result<String, BatchError> {
        self.confirm().await?;
        if self.jobs.len() >= PART {
            self.store(false).await?;
        }
        let job = self.prepare(job, Some(&self.bid))?;
        let jid = job.job().jid().into_owned();
        self.jobs.push(job);
        Ok(jid)
    }

    /// Begins a batch that this one waits for, along with its callbacks. Close the child first.
    pub async fn child(&mut self, new: NewBatch) -> Result<Self, BatchError> {
        self.store(false).await?;
        self.client.begin_batch(new, Some(self.bid.clone()), self.by.as_ref())
    }

    /// Stores what is left and lets the batch end. Gives its id.
    pub async fn close(mut self) -> Result<String, BatchError> {
        self.store(true).await?;
        if let Some(lease) = self.lease {
            lease.released();
        }
        Ok(self.bid)
    }

    fn prepare(&self, job: NewJob, bid: Option<&str>) -> Result<Prepared, BatchError> {
        let job = self.by.iter().fold(job, NewJob::child_of);
        let job = self.client.prepare(bid.into_iter().fold(job, |job, bid| job.option(batch::KEY, bid)))?;
        if job.job().raw("store").is_some() {
            let cause = format!("{} is routed to a shard, and a batch must be on the main Redis", job.job().class());
            return Err(EnqueueError::Route(cause).into());
        }
        Ok(job)
    }

    async fn store(&mut self, is_last: bool) -> Result<(), BatchError> {
        self.confirm().await?;
        let time_unit = self.client.main_store().await?.time_unit;
        self.unconfirmed = Some(Additions {
            id: Jid::random().to_string(),
            by: self.hold.by.clone(),
            new: Vec::from_iter(self.unsent.take()),
            holds: vec![Hold { is_last, ..self.hold.clone() }],
            jobs: self.jobs.drain(..).map(|job| job.put(time_unit)).collect(),
        });
        self.confirm().await
    }

    async fn confirm(&mut self) -> Result<(), BatchError> {
        let Some(additions) = &self.unconfirmed else { return Ok(()) };
        let mut store = self.client.main_store().await?;
        let stored = store.add_to_batches(additions).await;
        stored.map_err(|error| failed(&store, &error))??;
        if self.lease.is_none() && additions.holds.iter().any(|hold| !hold.is_last) {
            self.lease = Some(Lease::keep(self.client.clone(), self.hold.clone()));
        }
        self.unconfirmed = None;
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum ChangeReply {
    /// The position of each job that was dropped, and the jid of its twin.
    Twins(Vec<(usize, String)>),
    /// The name of a batch or a queue, and what is wrong with it.
    Refused((String, String)),
}

impl<L: Link> Store<L> {
    pub async fn add_to_batches(&mut self, additions: &Additions) -> Result<Result<(), BatchError>, Error> {
        let Additions { id, by, new, holds, jobs } = additions;
        let (mut call, now) = (CHANGE.call(), self.link.now());
        let mut encoded = Vec::new();
        for (put, job) in jobs.iter().filter_map(|put| Some((put, put.job.as_ref()?))) {
            let mut entry =
                json!({ "bid": job.text(batch::KEY), "jid": job.jid(), "payload": call.payload(job.to_bytes()) });
            match &put.place {
                Place::At(_, at) => entry["at"] = at.to_string().into(),
                _ => entry["queue"] = job.queue().to_string().into(),
            }
            if let Some(Locking::Take(lock)) = &put.locking {
                entry["lock"] = json!(LockArguments::of(lock));
            }
            encoded.push(entry);
        }
        let call = call
            .with_some("by", by.as_ref())
            .with("id", id)
            .with("new", Vec::from_iter(new.iter().map(|stub| stub.encode(now, self.time_unit))))
            .with("holds", holds)
            .with("jobs", encoded);
        let (name, cause) = match self.eval(call).await? {
            ChangeReply::Refused(refusal) => refusal,
            ChangeReply::Twins(twins) => {
                for (position, twin) in twins {
                    if let Some(job) = jobs.get(position).and_then(|put| put.job.as_ref()) {
                        log_dropped(&Dropped::new(job, &twin));
                    }
                }
                return Ok(Ok(()));
            }
        };
        Ok(Err(match cause.as_str() {
            "missing" => BatchError::Missing(name),
            "deep" => BatchError::TooDeep(name),
            "queue" => EnqueueError::Route(format!("the key of the queue {name} is not a list")).into(),
            "key" => EnqueueError::Redis(format!("the key {name} has the wrong type")).into(),
            "torn" => EnqueueError::Redis(format!("Redis has stored only some of the jobs of the batch {name}")).into(),
            _ => BatchError::Closed(name),
        }))
    }
}

impl Stub {
    fn encode(&self, now: Timestamp, unit: TimeUnit) -> Value {
        let mut callbacks = BTreeMap::<_, Vec<_>>::new();
        for (event, job) in &self.callbacks {
            let (due::Push::Now(_, job) | due::Push::At(_, job)) = due::prepare(job, now, unit);
            let (payload, is_in_seconds) = (job.edit().remove("enqueued_at").finish(), unit == TimeUnit::Seconds);
            let callback = json!({ "queue": job.queue(), "jid": job.jid(), "payload": payload.as_str(), "is_in_seconds": is_in_seconds });
            callbacks.entry(format!("on_{}", event.name())).or_default().push(callback);
        }
        let millis = |time: Duration| time.clamp(Duration::from_secs(1), 3650 * DAY).as_millis().to_string();
        let facts = [
            ("description", self.description.clone()),
            ("tags", json!(self.tags).to_string()),
            ("lifetime", millis(self.lasts.0)),
            ("linger", millis(self.lasts.1)),
        ];
        let callbacks = callbacks.into_iter().map(|(name, jobs)| [name, Value::from(jobs).to_string()]);
        let queue = self.callback_queue.clone().map(|queue| ("callback_queue", queue));
        let fields = facts.into_iter().chain(queue).map(|(name, value)| [name.into(), value]).chain(callbacks);
        let mut stub = json!({ "bid": self.bid, "fields": Vec::from_iter(fields.flatten()) });
        self.parent.iter().for_each(|parent| stub["parent"] = parent.as_str().into());
        stub
    }
}
