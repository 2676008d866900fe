//! Turns the failures of a pool's several connections into one outage, with a beginning and an end.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crate::control::{Notice, Sender};

/// One connection's part in the pool's outages.
pub(crate) struct Outage {
    failing: Arc<Mutex<usize>>,
    supervisor: Sender,
    failures: u32,
}

impl Outage {
    pub fn new(supervisor: Sender) -> Self {
        Self { failing: Arc::default(), supervisor, failures: 0 }
    }

    /// The part of another connection.
    pub fn another(&self) -> Self {
        Self { failing: self.failing.clone(), supervisor: self.supervisor.clone(), failures: 0 }
    }

    /// Reports a failure, and waits until it is worth trying again.
    pub async fn endure(&mut self, error: &posse_store::Error) {
        if self.failures == 0 {
            let mut failing = self.failing.lock().unwrap_or_else(PoisonError::into_inner);
            *failing += 1;
            if *failing == 1 {
                self.supervisor.send(&Notice::Outage(Some(error.to_string())));
            }
        }
        self.failures = (self.failures + 1).min(25);
        tokio::time::sleep(Duration::from_millis(10) * self.failures).await;
    }

    pub fn end(&mut self) {
        if std::mem::take(&mut self.failures) > 0 {
            let mut failing = self.failing.lock().unwrap_or_else(PoisonError::into_inner);
            *failing -= 1;
            if *failing == 0 {
                self.supervisor.send(&Notice::Outage(None));
            }
        }
    }
}

/// A chore that stops in the middle of an outage must not keep it going.
impl Drop for Outage {
    fn drop(&mut self) {
        if self.failures > 0 {
            let mut failing = self.failing.lock().unwrap_or_else(PoisonError::into_inner);
            *failing -= 1;
        }
    }
}
