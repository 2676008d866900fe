//! What a running job can reach of its runner.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use posse_config::Settings;
use posse_protocol::JobId;
use posse_protocol::runner::Event;
use posse_store::Client;
use tokio::sync::watch;

use super::wire::Wire;

pub(super) struct Shared {
    pub settings: OnceLock<Box<Settings>>,
    pub client: OnceLock<Client>,
    pub wishes: watch::Sender<Wishes>,
    wire: Mutex<Wire>,
}

/// Which jobs the pool would like to see stop.
#[derive(Default)]
pub(super) struct Wishes {
    pub is_stopping: bool,
    pub is_interrupting: bool,
    pub overdue: Vec<JobId>,
}

impl Shared {
    pub fn new(wire: Wire) -> Self {
        Self { settings: OnceLock::new(), client: OnceLock::new(), wishes: Default::default(), wire: wire.into() }
    }

    pub fn say(&self, event: &Event) {
        self.wire().say(event);
    }

    pub fn wire(&self) -> MutexGuard<'_, Wire> {
        self.wire.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
