//! One connection to Redis, made when it is needed and dropped at the first doubt.
//!
//! fred's own reconnection would send commands again behind our backs, so it is off.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use fred::prelude::{ClientLike, ServerConfig, TrackingInterface};
use fred::types::config::Server as FredServer;
use fred::types::{ClusterHash, CustomCommand, Resp3Frame as Frame, Value, client::Invalidation};
use posse_config::{Address, Redis};
use posse_job::Timestamp;
use posse_protocol::exchange::News;
use tokio::sync::broadcast::{Receiver, error::RecvError};

use crate::dial::{Dialled, Login, dial, timeout_of};
use crate::sentinel::{Announcements, Listener};
use crate::{Error, error, keys, link::Link, reply::Reply, script::words};

/// A call gets a further second for each time this many bytes.
const SLOWEST_BYTES_PER_SECOND: usize = 8 << 20;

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

    async fn connect(&mut self) -> Result<Dialled, Error> {
        let Redis { address, database, username, password, .. } = self.redis.clone();
        // Each Sentinel may need its turn, and then the primary.
        let mut attempts = 1;
        let server = match address {
            Address::Tcp(host) => ServerConfig::new_centralized(host.host, host.port),
            Address::Unix(path) => ServerConfig::Unix { path },
            Address::Sentinel { name, hosts, username, password } => {
                self.listener.start(&self.redis);
                attempts += hosts.len() as u32;
                let hosts = self.announcements.in_order_of_trust(hosts);
                let hosts = hosts.into_iter().map(|host| FredServer::new(host.host, host.port)).collect();
                let password = password.map(|secret| secret.expose().to_owned());
                ServerConfig::Sentinel { hosts, service_name: name, username, password }
            }
        };
        dial(&self.redis, server, Login { username, password, database }, attempts).await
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
        let bytes: usize = arguments.iter().map(Bytes::len).sum();
        let limit = timeout_of(&self.redis) + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        let (client, values) = (dialled.client.clone(), Vec::from_iter(arguments.into_iter().map(Value::Bytes)));
        let call = client.custom_raw(CustomCommand::new_static(command, ClusterHash::FirstKey, false), values);
        let frame = tokio::select! {
            biased;
            frame = call => frame.map_err(error::from_client)?,
            () = dialled.closed() => return Err(Error::Unavailable("the connection was closed".into())),
            () = self.announcements.switch() => return Err(Error::Unavailable("Sentinel names a new primary".into())),
            () = tokio::time::sleep(limit) => return Err(Error::Unavailable(format!("no reply within {limit:?}"))),
        };
        self.dialled = Some(dialled);
        Ok(match frame {
            Frame::SimpleError { data, .. } => Err(data.to_string()),
            Frame::BlobError { data, .. } => Err(String::from_utf8_lossy(&data).into_owned()),
            frame => Ok(read_frame(frame)),
        })
    }

    async fn begin_session(&mut self) -> Result<bool, Error> {
        self.disconnect();
        self.has_sessions = true;
        self.announcements.await_calm().await;
        let dialled = self.connect().await?;
        let changes = dialled.client.invalidation_rx();
        self.dialled = Some(dialled);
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

fn read_frame(frame: Frame) -> Reply {
    match frame {
        Frame::BlobString { data, .. } | Frame::SimpleString { data, .. } | Frame::VerbatimString { data, .. } => {
            Reply::Bytes(data)
        }
        Frame::Number { data, .. } => Reply::Number(data as f64),
        Frame::Double { data, .. } => Reply::Number(data),
        Frame::Array { data, .. } => Reply::List(data.into_iter().map(read_frame).collect()),
        Frame::Set { data, .. } => Reply::List(data.into_iter().map(read_frame).collect()),
        Frame::Map { data, .. } => Reply::List(data.into_iter().flat_map(<[_; 2]>::from).map(read_frame).collect()),
        _ => Reply::Nil,
    }
}
