//! Everything that can happen to a supervisor.

use posse_protocol::StoreError;
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Notice, Report};
use posse_protocol::runner::AppSignal;

use crate::ids::{CallerId, ChildId, Generation};

#[derive(Debug)]
pub enum Input {
    /// [`Supervisor::wake_at`](crate::Supervisor::wake_at) has come.
    Tick,
    /// A signal is a request with no caller.
    Request(Request, Option<CallerId>),
    Notice(ChildId, Notice),
    Report(ChildId, Report),
    /// It comes after all that child's notices.
    Exited(ChildId, Ending),
    /// [`Effect::CleanUp`](crate::Effect::CleanUp) is over, however it went.
    CleanedUp(ChildId),
    /// The answer to [`Effect::ReadSettings`](crate::Effect::ReadSettings): a plan for each pool.
    Read(Generation, Result<Vec<Plan>, String>),
    /// The answer to [`Effect::TryRedis`](crate::Effect::TryRedis).
    Tried(Generation, Result<(), StoreError>),
    /// The bytes that the cgroup has left, if it has a memory limit.
    Headroom(Option<u64>),
    /// [`Effect::GiveBack`](crate::Effect::GiveBack) is over, however it went.
    GaveBack,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Reload,
    Quiet,
    /// To be quiet, and to answer when no job is left.
    Drain,
    Stop,
    Backtraces,
    /// To pass this signal to the app in every runner.
    Signal(AppSignal),
}

/// How a child's process has ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    Success,
    /// It chose to exit with a failure, as this says.
    Failure(String),
    /// It was ended from outside, or never began, as this says.
    Killed(String),
}

impl Ending {
    /// How it ended, unless that was well.
    pub fn crash(&self) -> Option<&str> {
        match self {
            Self::Success => None,
            Self::Failure(how) | Self::Killed(how) => Some(how),
        }
    }
}
