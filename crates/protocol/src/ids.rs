//! The names of jobs, runners and pools.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A held job's number, unique within its pool. Later jobs have greater numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobId(pub u64);

/// A runner's number within its pool. Unlike a pid, it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunnerId(pub u64);

impl RunnerId {
    /// The runner that a pool starts before anything else, to learn the app's settings.
    pub const FIRST: Self = Self(1);
}

/// A process as Sidekiq names it: `<hostname>:<pid>:<12 hex digits>`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Identity(Arc<str>);

impl Identity {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn hostname(&self) -> &str {
        self.0.rsplitn(3, ':').last().unwrap_or_default()
    }

    pub fn pid(&self) -> Option<u32> {
        self.0.rsplit(':').nth(1)?.parse().ok()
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
