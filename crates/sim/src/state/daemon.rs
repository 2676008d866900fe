//! One run of a daemon: its supervisor's core, its pools, and the inputs that wait for it.

use std::collections::{BTreeMap, VecDeque};

use posse_protocol::Moment;
use posse_supervisor_core::{ChildId, Input, Supervisor};

use super::promises::Promises;
use crate::ledger::PoolId;

/// One run of a host's daemon. What was meant for an earlier run does not reach it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DaemonId {
    pub host: usize,
    pub run: u64,
}

pub struct Daemon {
    pub id: DaemonId,
    pub core: Supervisor,
    pub promises: Promises,
    /// While its process is stopped, its inputs wait.
    pub frozen_until: Moment,
    pub children: BTreeMap<ChildId, PoolId>,
    pub waiting: VecDeque<Input>,
    pub tick_at: Moment,
}
