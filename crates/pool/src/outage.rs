//! Turns the failures of a pool's several connections into one outage, with a beginning and an end.

use std::sync::{Arc, Mutex, PoisonError};

use posse_store::Error;

use crate::control::{Notice, Sender};

/// One connection's part in the pool's outages.
pub(crate) struct Outage {
    failing: Arc<Mutex<usize>>,
    supervisor: Sender,
    failures: u32,
    /// The last that was logged.
    refusal: Option<String>,
}

impl Outage {
    pub fn new(supervisor: Sender) -> Self {
        Self { failing: Arc::default(), supervisor, failures: 0, refusal: None }
    }

    /// The part of another connection.
    pub fn another(&self) -> Self {
        Self { failing: self.failing.clone(), supervisor: self.supervisor.clone(), failures: 0, refusal: None }
    }

    /// An error that retrying cannot mend is no outage, and Redis has answered.
    pub fn note(&mut self, error: &Error) {
        let Error::Unavailable(cause) = error else { return self.end() };
        if self.failures == 0 {
            let mut failing = self.failing.lock().unwrap_or_else(PoisonError::into_inner);
            *failing += 1;
            if *failing == 1 {
                self.supervisor.send(&Notice::Outage(Some(cause.clone())));
            }
        }
        self.failures = self.failures.saturating_add(1);
    }

    /// Reports a chore's failure, and waits until it is worth trying again. `chore` says what cannot be done.
    pub async fn endure(&mut self, chore: &str, error: &Error) {
        self.note(error);
        if let Error::Refused(cause) = error
            && self.refusal.replace(cause.clone()).as_ref() != Some(cause)
        {
            tracing::error!("{chore}, because Redis refuses: {cause}");
        }
        tokio::time::sleep(posse_engine::retry_wait(error, self.failures.max(1))).await;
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
