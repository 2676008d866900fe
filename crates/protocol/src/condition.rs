//! What only a supervisor knows of its daemon. It is kept in Redis, so that operators can see it from any host.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Condition {
    pub last_reload: Option<ReloadOutcome>,
    /// Only the pools that are down or keep crashing.
    pub troubled_pools: Vec<TroubledPool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReloadOutcome {
    /// When it ended, in Unix seconds.
    pub at: f64,
    /// `None` if it succeeded.
    pub failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TroubledPool {
    /// Its number and its queues.
    pub title: String,
    pub is_down: bool,
    /// How often it or one of its runners has crashed within [`TroubledPool::MINUTES`].
    pub crashes: usize,
    /// How the last of those crashes came about.
    pub last_crash: Option<String>,
}

impl TroubledPool {
    pub const MINUTES: u64 = 5;
    /// With this many recent crashes, a pool is troubled even while it works.
    pub const MANY_CRASHES: usize = 3;
}
