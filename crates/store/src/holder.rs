//! One pool's jobs in Redis: it carries out the requests of [`posse_protocol::exchange`], and remembers nothing.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_protocol::exchange::{Exchange, Exchanged, Fence, News, Request, Response, Resume, Resumed};
use posse_protocol::{Identity, Source};

use crate::connection::Connection;
use crate::link::Link;
use crate::reply::Reply;
use crate::script::{Call, Script, script};
use crate::store::Store;
use crate::{Error, controls, exchange, keys, takes};

static RESUME: Script = script!("resume");
static LOOK: Script = script!("look");

pub struct Holder<L = Connection> {
    store: Store<L>,
    identity: Identity,
    key: String,
    lease_millis: u64,
    max_job_size: usize,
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
        Ok(!self.store.command("EXISTS", keys).await?.flag())
    }
}

impl<L: Link> Holder<L> {
    pub fn new(store: Store<L>, identity: Identity, lease: Duration, max_job_size: usize) -> Self {
        Self { key: keys::held(&identity), store, identity, lease_millis: lease.as_millis() as u64, max_job_size }
    }

    pub async fn answer(&mut self, request: Request) -> Result<Response, Error> {
        match request {
            Request::Resume(resume) => self.resume(resume).await.map(Response::Resumed),
            Request::Exchange(exchange) => Ok(Response::Exchanged(Box::new(self.exchange(&exchange).await?))),
            Request::Look(fence, queues) => self.look(fence, &queues).await,
        }
    }

    async fn resume(&mut self, Resume { connection, known }: Resume) -> Result<Resumed, Error> {
        let is_tracking = self.store.link.begin_session().await?;
        let call = self.named(RESUME.call()).with("connection", connection).with("lease", self.lease_millis);
        let mut reply = self.store.eval(call).await?;
        if reply.is_nil() {
            return Err(Error::Revoked);
        }
        let mut holds: Vec<_> =
            reply.field("fields").items().filter_map(|field| keys::read_field(field.text())).collect();
        holds.sort_by_key(|field| field.hold.id);
        let present = holds.extract_if(.., |field| known.binary_search(&field.hold.id).is_ok());
        let present = present.map(|field| field.hold.id).collect();
        let mut unknown = Vec::new();
        while !holds.is_empty() {
            let found = self.store.read_held(&self.identity, &mut holds).await?;
            unknown.extend(found.into_iter().map(|(field, payload)| takes::taken(field.hold, payload)));
        }
        Ok(Resumed { exchange: reply.field("exchange").count() as u64, present, unknown, is_tracking })
    }

    async fn exchange(&mut self, asked: &Exchange) -> Result<Exchanged, Error> {
        let call = (self.store.with_dead_limits(exchange::encode(&self.identity, asked)))
            .with("next_fence", self.fence(Fence { exchange: asked.number, ..asked.fence }))
            .with("max_job_size", self.max_job_size);
        let reply = self.fenced(call, asked.fence).await?;
        Ok(exchange::decode(asked, reply))
    }

    async fn look(&mut self, fence: Fence, queues: &[QueueName]) -> Result<Response, Error> {
        let mut call = LOOK.call();
        call.key(keys::CONTROLS);
        queues.iter().for_each(|queue| call.key(keys::queue(queue)));
        let mut reply = self.fenced(call, fence).await?;
        let found = reply.field("found").items().filter_map(|position| queues.get(position.count()).cloned());
        let mut controls = controls::read(reply.field("controls"));
        if self.store.upgrade_waitlists(&controls).await? {
            controls = self.store.controls().await?;
        }
        Ok(Response::Looked(Box::new(controls), found.collect()))
    }

    /// Runs a script that gives nil unless Redis has this fence for the pool.
    async fn fenced(&mut self, call: Call, fence: Fence) -> Result<Reply, Error> {
        let reply = self.store.eval(self.named(call).with("fence", self.fence(fence))).await?;
        if reply.is_nil() { Err(Error::Forgotten) } else { Ok(reply) }
    }

    fn named(&self, call: Call) -> Call {
        call.with("identity", &self.identity).with("held", &self.key)
    }

    fn fence(&self, Fence { connection, exchange }: Fence) -> String {
        format!("{connection}/{exchange}/{}", self.lease_millis)
    }
}
