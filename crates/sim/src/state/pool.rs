//! One pool: its engine, its runners, its connections, and what the checks keep about it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use posse_engine::{Engine, Input};
use posse_protocol::plan::Plan;
use posse_protocol::{Identity, Moment, RunnerId};
use posse_store::{Holder, Store};
use posse_supervisor_core::ChildId;

use super::daemon::DaemonId;
use super::network::{Caller, SimulatedLink};
use crate::runner::Runner;

/// What the checks keep about a pool.
#[derive(Default)]
pub struct Record {
    pub spawned_at: Moment,
    pub ready_at: Option<Moment>,
    /// Whether the pool has been told to go quiet, retire or stop, or has lost its supervisor.
    pub was_commanded: bool,
    /// Whether it has been told to retire or stop.
    pub is_dismissed: bool,
    /// Whether one of its runners has gone quiet by itself, or will.
    pub has_quieting_runner: bool,
    pub stopped_at: Option<Moment>,
    pub was_frozen: bool,
    /// Whether any of its runners has had a reason to pass the boot timeout.
    pub was_slow: bool,
    /// How many things have happened that call for a new runner, less the runners that were launched.
    pub reasons: i64,
    /// Whether the runner that serves, or last served, was lost or unfit. The pool may then wait for another.
    pub has_lost_runner: bool,
    pub idle_since: Option<Moment>,
}

pub struct Pool {
    pub host: usize,
    pub daemon: DaemonId,
    pub child: ChildId,
    pub plan: Arc<Plan>,
    pub identity: Identity,
    pub engine: Engine,
    pub runners: BTreeMap<RunnerId, Runner>,
    /// Whether it has been able to take jobs, which a mold's keeper never is.
    pub is_ready: bool,
    pub is_quiet: bool,
    /// While its process is stopped, its inputs wait.
    pub frozen_until: Moment,
    pub record: Record,
    /// What its newest Ruby runner had when it became ready.
    pub copy_bytes: u64,
    pub waiting: VecDeque<Input>,
    pub tick_at: Moment,
    pub holder: Option<(Caller, Holder<SimulatedLink>)>,
    pub heart: Option<(Caller, Store<SimulatedLink>)>,
}
