//! The names of keys. Ours start with `posse:` and the version of their format; `docs/reliability.md` lists them.

use std::{fmt, sync::Arc};

use posse_catalog::QueueName;
use serde::{Deserialize, Serialize};

pub const CONTROLS: &str = "posse:1:controls";
pub const SUMMONS: &str = "posse:1:summons";

/// The lock of a unique job and its twins.
pub fn lock(digest: &str) -> String {
    format!("posse:1:unique:{digest}")
}

/// A pool's jobs: `<id>:<key that it came from>` to payload.
pub fn held(identity: &Identity) -> String {
    format!("posse:1:held:{identity}")
}

/// The jobs that a sieve has passed over, in order.
pub fn aside(queue: &str) -> String {
    format!("posse:1:aside:{queue}")
}

pub fn queue(name: &str) -> String {
    format!("queue:{name}")
}

pub fn queue_name(key: &str) -> Option<QueueName> {
    key.strip_prefix("queue:").map(QueueName::from)
}

/// Sidekiq's sorted sets of jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Set {
    Schedule,
    Retry,
    Dead,
}

impl Set {
    pub const ALL: [Self; 3] = [Self::Schedule, Self::Retry, Self::Dead];

    pub fn key(self) -> &'static str {
        ["schedule", "retry", "dead"][self as usize]
    }
}

/// A process as Sidekiq names it: `<hostname>:<pid>:<12 hex digits>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity(Arc<str>);

impl Identity {
    /// A fresh identity for this process.
    pub fn new(hostname: &str) -> Self {
        let nonce = posse_job::Jid::random().to_string();
        Self(format!("{hostname}:{}:{}", std::process::id(), &nonce[..12]).into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Identity {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
