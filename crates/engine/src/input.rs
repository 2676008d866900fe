//! Everything that can happen to an engine.

use std::collections::BTreeSet;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::retry::Failure;
use posse_job::{Job, TimeUnit};
use posse_protocol::beat::Pulse;
use posse_protocol::exchange::{News, Response};
use posse_protocol::pool::{Command, Instruction};
use posse_protocol::runner::Event;
use posse_protocol::{JobId, RunnerId, StoreError};

#[derive(Debug)]
pub enum Input {
    /// [`Engine::wake_at`](crate::Engine::wake_at) has come.
    Tick,
    Command(Command),
    /// The pool that this one replaces is out of the way, so the app may fire its start-up hooks.
    Start,
    /// The answer to [`Effect::TryRedis`](crate::Effect::TryRedis), with the time unit that is on record there.
    Tried(Result<TimeUnit, StoreError>),
    /// The supervisor is gone.
    Orphaned,
    /// The answer to [`Effect::Request`](crate::Effect::Request).
    Response(Result<Response, StoreError>),
    News(News),
    /// The answer to [`Effect::Beat`](crate::Effect::Beat).
    Pulse(Result<Pulse, StoreError>),
    /// [`Effect::Recover`](crate::Effect::Recover) is over, however it went.
    Recovered,
    /// Some jobs are due, and must pass through the app's client middleware.
    Due,
    /// The pool's queues that plain Sidekiq processes work too, whenever that changes.
    SharedQueues(BTreeSet<QueueName>),
    /// What a runner has said, in order.
    Events(RunnerId, Vec<Event>),
    Sample(RunnerId, Sample),
    /// It comes about once a second if the cgroup has a memory limit.
    SpareMemory(SpareMemory),
    /// All the CPU time that a runner has used. Under `-c auto` it must come several times a second.
    Computed(RunnerId, Duration),
    Inflated(JobId, Result<Job, Box<Failure>>),
    /// Whether the log is so far behind that no more jobs should be taken.
    LogCongested(bool),
}

/// What the kernel says of a runner's process.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub resident_bytes: u64,
    /// By a signal such as STOP.
    pub is_stopped: bool,
}

/// The figures that decide whether a further copy of the app fits in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SpareMemory {
    /// The bytes that the cgroup has left. `None` if it has no limit.
    pub headroom: Option<u64>,
    /// The bytes that the newest runner had to itself when it became ready.
    pub copy_bytes: u64,
}

impl From<Instruction> for Input {
    fn from(instruction: Instruction) -> Self {
        match instruction {
            Instruction::Command(command) => Self::Command(command),
            Instruction::Start => Self::Start,
        }
    }
}

impl Input {
    /// Whether it is only the flow of jobs, which changes nothing that cannot wait a few milliseconds.
    pub(crate) fn is_routine(&self) -> bool {
        let is_routine = |event: &Event| {
            matches!(
                event,
                Event::Started(..)
                    | Event::Ended(_)
                    | Event::Logged { .. }
                    | Event::Wrote { .. }
                    | Event::Prepared { .. }
                    | Event::Classified { .. }
                    | Event::Admitted { .. }
            )
        };
        match self {
            Self::Events(_, events) => events.iter().all(is_routine),
            Self::Response(Ok(Response::Exchanged(_))) | Self::News(News::Changed(_)) | Self::Inflated(..) => true,
            _ => false,
        }
    }
}
