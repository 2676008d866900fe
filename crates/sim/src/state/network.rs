//! The connections to Redis, and the link by which a store uses one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use posse_job::Timestamp;
use posse_protocol::{Moment, StoreError};
use posse_store::{Link, Reply};

use crate::ledger::PoolId;
use crate::time::skewed;

pub type Answer = Result<Result<Reply, String>, StoreError>;

/// One connection. Its number changes each time that it connects.
#[derive(Default)]
pub struct Wire {
    /// Its number, and how often Redis had restarted when it was made.
    pub connection: Option<(u64, u64)>,
    pub has_sessions: bool,
    pub request: Option<(&'static str, Vec<Bytes>)>,
    pub answer: Option<Answer>,
}

pub struct SimulatedLink {
    pub wire: Rc<RefCell<Wire>>,
    pub clock: Rc<Cell<Moment>>,
    pub skew: f64,
}

/// Who is talking. With no host it is the app or an operator, whose network is always good.
#[derive(Clone)]
pub struct Caller {
    pub host: Option<usize>,
    pub pool: Option<PoolId>,
    pub wire: Rc<RefCell<Wire>>,
}

#[derive(Default)]
pub struct Network {
    pub connections: u64,
    pub restarts: u64,
    pub down_until: Moment,
    pub bad_until: Moment,
    /// The callers whose connections have asked for news.
    pub sessions: BTreeMap<u64, Caller>,
}

impl Link for SimulatedLink {
    async fn send(&mut self, command: &'static str, arguments: Vec<Bytes>) -> Answer {
        self.wire.borrow_mut().request = Some((command, arguments));
        std::future::poll_fn(|_| self.wire.borrow_mut().answer.take().map_or(Poll::Pending, Poll::Ready)).await
    }

    async fn begin_session(&mut self) -> Result<bool, StoreError> {
        self.disconnect();
        self.wire.borrow_mut().has_sessions = true;
        Ok(self.send("CLIENT", Vec::new()).await?.is_ok())
    }

    fn disconnect(&mut self) {
        self.wire.borrow_mut().connection = None;
    }

    fn now(&self) -> Timestamp {
        skewed(self.clock.get(), self.skew).time
    }
}
