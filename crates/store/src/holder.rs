//! One pool's jobs in Redis: it carries out the requests of [`posse_protocol::exchange`].

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use posse_job::Job;
use posse_protocol::exchange::{
    Exchange, Exchanged, Fence, Fetched, Hold, Look, News, Request, Response, Resume, Resumed, Taken,
};
use posse_protocol::{Identity, JobId, Source};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::cancel::CancellationIndex;
use crate::connection::Connection;
use crate::exchange::{self, ExchangeReply};
use crate::link::Link;
use crate::reply::Payload;
use crate::script::{Call, Script, script, words};
use crate::store::Store;
use crate::takes::{self, TakeReply};
use crate::{Error, controls, keys};

static RESUME: Script = script!("resume");
static LOOK: Script = script!("look");

/// From this many bytes on, a job is held in a key of its own, and does not pass through Lua as it is taken.
pub(crate) const LARGE_FROM: usize = 128 << 10;
const MAX_REMEMBERED_SOURCES: usize = 10_000;

pub struct Holder<L = Connection> {
    store: Store<L>,
    identity: Identity,
    key: String,
    lease_millis: u64,
    max_job_size: usize,
    /// The sources whose last jobs were all small. Redis weighs the next job of any other source before it reads it.
    small_sources: HashSet<Source>,
    cancellations: CancellationIndex,
}

#[derive(Deserialize)]
struct ResumeReply {
    exchange: u64,
    fields: Vec<String>,
}

#[derive(Deserialize)]
struct LookReply {
    controls: BTreeMap<String, String>,
    found: Vec<usize>,
}

impl Holder {
    /// Waits for a change to a key that was seen, or for the connection to close.
    pub async fn news(&mut self) -> News {
        self.store.link.news().await
    }

    /// Whether these are all queues, and empty. Redis then sends news of them again.
    pub async fn are_empty_queues(&mut self, sources: &[Source]) -> Result<bool, Error> {
        let key =
            |source: &Source| if let Source::Queue(queue) = source { Some(keys::queue(queue).into()) } else { None };
        let Some(keys) = sources.iter().map(key).collect() else { return Ok(false) };
        Ok(self.store.command::<usize>("EXISTS", keys).await? == 0)
    }
}

impl<L: Link> Holder<L> {
    pub fn new(store: Store<L>, identity: Identity, lease: Duration, max_job_size: usize) -> Self {
        Self {
            key: keys::held(&identity),
            store,
            identity,
            lease_millis: lease.as_millis() as u64,
            max_job_size,
            small_sources: HashSet::new(),
            cancellations: CancellationIndex::default(),
        }
    }

    pub async fn answer(&mut self, request: Request) -> Result<Response, Error> {
        match request {
            Request::Resume(resume) => self.resume(resume).await.map(Response::Resumed),
            Request::Exchange(exchange) => Ok(Response::Exchanged(Box::new(self.exchange(&exchange).await?))),
            Request::Look(look) => self.look(look).await,
        }
    }

    async fn resume(&mut self, Resume { connection, known }: Resume) -> Result<Resumed, Error> {
        let is_tracking = self.store.link.begin_session().await?;
        // Redis may have gone back to an earlier state.
        self.cancellations.outdate();
        let call = self.named(RESUME.call()).with("connection", connection).with("lease", self.lease_millis);
        let ResumeReply { exchange, fields } = self.store.eval::<Option<_>>(call).await?.ok_or(Error::Revoked)?;
        let mut fields = Vec::from_iter(fields.into_iter().filter_map(keys::read_field));
        fields.sort_by_key(|field| field.hold.id);
        let present = fields.extract_if(.., |field| known.binary_search(&field.hold.id).is_ok());
        let present = present.map(|field| field.hold.id).collect();
        let mut unknown = Vec::new();
        while !fields.is_empty() {
            let found = self.store.read_held(&self.identity, &mut fields).await?;
            unknown.extend(found.into_iter().map(|(field, payload)| takes::taken(field.hold, payload)));
        }
        Ok(Resumed { exchange, present, unknown, is_tracking })
    }

    async fn exchange(&mut self, asked: &Exchange) -> Result<Exchanged, Error> {
        let call = exchange::encode(&self.identity, asked, |source| !self.small_sources.contains(source));
        let call = (self.store.with_dead_limits(call))
            .with("next_fence", self.fence(Fence { exchange: asked.number, ..asked.fence }))
            .with("large", keys::large(&self.identity, ""))
            .with("large_from", LARGE_FROM)
            .with("max_job_size", self.max_job_size);
        let reply: ExchangeReply = self.fenced(call, asked.fence).await?;

        let mut ids = (asked.first_id..).map(JobId);
        let mut fetched = Vec::new();
        for (take, result) in exchange::takes_of(asked).zip(reply.fetched) {
            let due_at = result.due_at();
            let TakeReply { left, is_reserved, .. } = &result;
            let (left, is_reserved) = (left.clone().into(), *is_reserved);
            let taken = self.read_taken(&take.source, result, &mut ids).await?;
            let exchange::Asked { capsule, source, is_for_sorting } = take;
            fetched.push(Fetched { capsule, source, taken, due_at, left, is_for_sorting, is_reserved });
        }

        let jobs = fetched.iter().flat_map(|fetched| &fetched.taken).filter_map(|taken| taken.payload.as_ref().ok());
        let jids = jobs.map(Job::jid).chain(asked.cancellable.iter().map(Into::into));
        let candidates = self.cancellations.candidates(jids);
        let moved = reply.moved.into_iter().zip(&asked.puts);
        Ok(Exchanged {
            is_recorded: reply.is_recorded,
            moved: moved.map(|(result, (_, put))| result.logged(put.job.as_ref())).collect(),
            cancelled: self.store.find_cancelled(&candidates).await?,
            fetched,
            callback_queues: reply.callback_queues,
            notices: reply.notices.iter().filter_map(|Payload(payload)| Job::parse(payload).ok()).collect(),
            oversized: reply.oversized,
            are_controls_stale: reply.is_stale,
        })
    }

    /// Gives the jobs of one take the next of these ids, and reads the large ones from their own keys.
    async fn read_taken(
        &mut self,
        asked: &Source,
        result: TakeReply,
        ids: &mut impl Iterator<Item = JobId>,
    ) -> Result<Vec<Taken>, Error> {
        let (mut taken, mut largest) = (Vec::with_capacity(result.jobs.len()), None);
        let sources = result.sources(asked);
        for ((payload, source), id) in result.jobs.into_iter().zip(sources).zip(ids) {
            let hold = Hold { id, source, is_large: payload.is_none() };
            let Payload(payload) = match payload {
                Some(payload) => payload,
                None => {
                    let words = words![keys::large(&self.identity, id.0), 0];
                    self.store.command::<Option<_>>("LINDEX", words).await?.ok_or(Error::Forgotten)?
                }
            };
            largest = largest.max(Some(payload.len()));
            taken.push(takes::taken(hold, payload));
        }
        match largest {
            Some(LARGE_FROM..) => _ = self.small_sources.remove(asked),
            Some(_) if self.small_sources.len() < MAX_REMEMBERED_SOURCES => {
                _ = self.small_sources.insert(asked.clone())
            }
            _ => {}
        }
        Ok(taken)
    }

    async fn look(&mut self, Look { fence, queues, waitlists }: Look) -> Result<Response, Error> {
        let mut call = LOOK.call();
        call.key(keys::CONTROLS);
        for queue in queues.iter() {
            call.key(keys::queue(queue));
        }
        for key in waitlists.iter().flat_map(keys::sets_of_lanes) {
            call.key(key);
        }
        let reply: LookReply = self.fenced(call, fence).await?;
        let source_at = |position: usize| match position.checked_sub(queues.len()) {
            None => queues.get(position).cloned().map(Source::Queue),
            Some(beyond) => waitlists.get(beyond / 2).cloned().map(Source::Waitlist),
        };

        let mut controls = controls::read(reply.controls);
        if self.store.upgrade_waitlists(&controls).await? {
            controls = self.store.controls().await?;
        }
        self.cancellations.refresh(&mut self.store, &controls).await?;
        Ok(Response::Looked(Box::new(controls), reply.found.into_iter().filter_map(source_at).collect()))
    }

    /// Runs a script that gives nil unless Redis has this fence for the pool.
    async fn fenced<T: DeserializeOwned>(&mut self, call: Call, fence: Fence) -> Result<T, Error> {
        self.store.eval::<Option<T>>(self.named(call).with("fence", self.fence(fence))).await?.ok_or(Error::Forgotten)
    }

    fn named(&self, call: Call) -> Call {
        call.with("identity", &self.identity).with("held", &self.key)
    }

    fn fence(&self, Fence { connection, exchange }: Fence) -> String {
        format!("{connection}/{exchange}/{}", self.lease_millis)
    }
}
