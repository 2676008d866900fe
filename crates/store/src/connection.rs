//! One connection to Redis, made when it is needed and dropped at the first doubt.
//!
//! fred's own reconnection would send commands again behind our backs, so it is off.

use std::sync::Arc;

use bytes::Bytes;
use fred::prelude::TrackingInterface;
use fred::types::client::Invalidation;
use posse_config::{Redis, Secret};
use posse_job::Timestamp;
use posse_protocol::exchange::News;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::connect::sentinel::{Announcements, Listener};
use crate::connect::{Dialled, connect};
use crate::link::Link;
use crate::reply::Reply;
use crate::script::words;
use crate::{Error, error, keys};

pub struct Connection {
    redis: Redis,
    dialled: Option<Dialled>,
    listener: Arc<Listener>,
    announcements: Announcements,
    /// Whether only [`Link::begin_session`] may connect.
    has_sessions: bool,
    changes: Option<Receiver<Invalidation>>,
}

impl Connection {
    pub(crate) fn new(redis: Redis) -> Self {
        Self::sharing(redis, Arc::default())
    }

    pub(crate) fn another(&self) -> Self {
        Self::sharing(self.redis.clone(), self.listener.clone())
    }

    fn sharing(redis: Redis, listener: Arc<Listener>) -> Self {
        let announcements = listener.announcements();
        Self { redis, dialled: None, listener, announcements, has_sessions: false, changes: None }
    }

    pub(crate) fn redis(&self) -> &Redis {
        &self.redis
    }

    /// Waits for a change to a key that was seen, or for the end of the session.
    pub(crate) async fn news(&mut self) -> News {
        let Self { dialled: Some(dialled), announcements, changes, .. } = self else {
            return std::future::pending().await;
        };
        let change = async {
            loop {
                match changes.as_mut()?.recv().await {
                    Ok(change) => match read_change(&change) {
                        News::Changed(sources) if sources.is_empty() => {}
                        news => return Some(news),
                    },
                    Err(RecvError::Lagged(_)) => return Some(News::Unknown),
                    Err(RecvError::Closed) => return None,
                }
            }
        };
        tokio::select! {
            Some(news) = change => return news,
            () = dialled.closed() => {}
            () = announcements.switch() => {}
        }
        self.disconnect();
        News::Closed
    }

    /// Connects, and says which of the passwords that a URL may mean was accepted.
    pub(crate) async fn accepted_password(&mut self) -> Result<Option<Secret>, Error> {
        Ok(self.connect().await?.password.clone())
    }

    async fn connect(&mut self) -> Result<Dialled, Error> {
        self.listener.start(&self.redis);
        connect(&self.redis, &self.announcements).await
    }
}

impl Link for Connection {
    async fn send(&mut self, command: &'static str, arguments: Vec<Bytes>) -> Result<Result<Reply, String>, Error> {
        let has_switched = self.announcements.await_calm().await;
        // Taken for the length of the call, so that a caller who gives up leaves no reply for the next one to wait on.
        let mut dialled = match self.dialled.take().filter(|dialled| dialled.is_open() && !has_switched) {
            Some(dialled) => dialled,
            None if self.has_sessions => return Err(Error::Forgotten),
            None => self.connect().await?,
        };
        let reply = tokio::select! {
            biased;
            reply = dialled.call(command, arguments) => reply?,
            () = self.announcements.switch() => return Err(Error::Unavailable("Sentinel names a new primary".into())),
        };
        self.dialled = Some(dialled);
        Ok(reply)
    }

    async fn begin_session(&mut self) -> Result<bool, Error> {
        self.disconnect();
        self.has_sessions = true;
        self.announcements.await_calm().await;
        let dialled = self.connect().await?;
        let (changes, can_push) = (dialled.client.invalidation_rx(), dialled.switch_to_resp3().await?);
        self.dialled = Some(dialled);
        if !can_push {
            // If the connection was lost, and the server did not refuse, this fails.
            return self.send("PING", Vec::new()).await.map(|_| false);
        }
        match self
            .send("CLIENT", words!["TRACKING", "ON", "NOLOOP"])
            .await?
            .map_err(|cause| error::from_refusal(&cause))
        {
            Ok(_) => self.changes = Some(changes),
            Err(Error::Refused(_)) => {}
            Err(outage) => return Err(outage),
        }
        Ok(self.changes.is_some())
    }

    fn disconnect(&mut self) {
        self.dialled = None;
        self.changes = None;
    }

    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}

fn read_change(Invalidation { keys, .. }: &Invalidation) -> News {
    let keys: Vec<_> = keys.iter().filter_map(|key| key.as_str()).collect();
    if keys.is_empty() || keys.contains(&keys::CONTROLS) {
        return News::Unknown;
    }
    News::Changed(keys.into_iter().filter_map(keys::source_of).collect())
}
