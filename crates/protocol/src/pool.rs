//! What a supervisor and a pool say to each other, after the pool's [`Plan`](crate::plan::Plan).
//!
//! ```text
//! Registered → Loaded → (Start) → Ready → Quiet → ShutDown
//! ```

use std::time::Duration;

use posse_config::Redis;
use serde::{Deserialize, Serialize};

use crate::ids::Identity;
use crate::place::DeadLimits;
use crate::runner::AppSignal;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Instruction {
    Command(Command),
    /// The answer to [`Notice::Loaded`]: the pool that it replaces is out of the way.
    Start,
}

/// From the supervisor, a signal or the Web UI.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Take no more jobs.
    Quiet,
    /// Take no more jobs, and exit when the last has finished, however long that takes.
    Retire,
    /// Take no more jobs, and exit within the shutdown timeout.
    Stop,
    Backtraces,
    /// Pass this signal to the app.
    Signal(AppSignal),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Notice {
    /// Sent before any job is taken, so that the supervisor can recover the jobs should the pool die.
    Registered(Box<Registration>),
    /// Its app has loaded and Redis has answered. It waits to fire the start-up hooks.
    Loaded {
        /// The ports and locks that the app has.
        claims: Vec<String>,
        busy_ports: Vec<String>,
    },
    /// Its app cannot start beside the pool that it replaces, for this reason, and it is about to exit.
    Clash(String),
    /// It cannot start, for this reason, and is about to exit.
    Failed(String),
    /// It can take jobs, for the first time.
    Ready { shutdown_timeout: Duration },
    /// The pool will take no more jobs. With `is_leaving` it exits by itself; otherwise it waits to be stopped.
    Quiet { is_leaving: bool },
    /// The app's shutdown hooks have finished, and the app still has these ports and locks.
    ShutDown(Vec<String>),
    /// The app now wants other queues or threads, which takes a new pool.
    Outdated,
    /// One of its runners has ended unasked, like this.
    RunnerCrashed(String),
    /// Redis has gone, for this reason, or is back.
    Outage(Option<String>),
    /// Somebody has asked it, through Redis, to have the daemon reload.
    Reload,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub identity: Identity,
    pub redis: Redis,
    pub dead_limits: DeadLimits,
}

/// A pool's present state. It is sent at least twice a second, so its absence means that the pool is frozen.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Why it cannot take jobs, in words that follow its name.
    pub trouble: Option<String>,
    pub running: usize,
    /// The jobs that it holds, running or not.
    pub held: usize,
    /// The memory that its newest runner had to itself when it became ready.
    pub copy_bytes: u64,
}
