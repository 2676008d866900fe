//! Commands and scripts, over any link.

use bytes::Bytes;
use posse_config::Redis;
use posse_job::TimeUnit;
use posse_protocol::DeadLimits;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::connection::Connection;
use crate::link::Link;
use crate::script::{Call, Linked};
use crate::{Error, error};

/// A way to reach Redis. After any error the next call starts from a new connection.
pub struct Store<L = Connection> {
    pub(crate) link: L,
    pub dead_limits: DeadLimits,
    /// For the due jobs that it enqueues.
    pub time_unit: TimeUnit,
}

impl Store {
    pub fn new(redis: Redis) -> Self {
        Self::over(Connection::new(redis), DeadLimits::default())
    }

    /// The same Redis, on a connection of its own.
    pub fn another(&self) -> Self {
        Self { link: self.link.another(), ..*self }
    }

    pub fn redis(&self) -> &Redis {
        self.link.redis()
    }

    /// The Redis with the one password that it takes, where a URL may mean either of two.
    pub async fn settle_password(&mut self) -> Result<Redis, Error> {
        Ok(Redis { password: self.link.accepted_password().await?, other_password: None, ..self.redis().clone() })
    }
}

impl<L: Link> Store<L> {
    pub fn over(link: L, dead_limits: DeadLimits) -> Self {
        Self { link, dead_limits, time_unit: TimeUnit::default() }
    }

    pub(crate) async fn command<T: DeserializeOwned>(
        &mut self,
        name: &'static str,
        arguments: Vec<Bytes>,
    ) -> Result<T, Error> {
        let key = arguments.first().cloned().unwrap_or_default();
        let reply = self.link.send(name, arguments).await?;
        reply.map_err(|refusal| self.fail(&error::naming(&refusal, name, &key)))?.decode(name)
    }

    /// For a command whose reply says nothing of use.
    pub(crate) async fn tell(&mut self, name: &'static str, arguments: Vec<Bytes>) -> Result<(), Error> {
        self.command::<IgnoredAny>(name, arguments).await.map(drop)
    }

    pub(crate) async fn eval<T: DeserializeOwned>(&mut self, call: Call) -> Result<T, Error> {
        let Linked { source, sha1 } = call.script.linked();
        let mut reply = self.link.send("EVALSHA", call.arguments(sha1)).await?;
        if reply.as_ref().is_err_and(|refusal| refusal.starts_with("NOSCRIPT")) {
            reply = self.link.send("EVAL", call.arguments(source)).await?;
        }
        reply.map_err(|refusal| self.fail(&refusal))?.decode(call.script.name)
    }

    /// A fresh connection asks Sentinel afresh, in case this server is no longer the primary.
    fn fail(&mut self, refusal: &str) -> Error {
        self.link.disconnect();
        error::from_refusal(refusal)
    }
}
