//! Turns the failures of a pool's several connections into one outage, with a beginning and an end.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use posse_store::Error;

use crate::control::{Notice, Sender};

/// One connection's part in the pool's outages.
pub(crate) struct Outage {
    shared: Arc<Mutex<Shared>>,
    supervisor: Sender,
    failures: u32,
    /// The last that was logged.
    refusal: Option<String>,
}

#[derive(Default)]
struct Shared {
    /// How many connections have had no answer since their last failure.
    failing: usize,
    is_reported: bool,
}

impl Outage {
    pub fn new(supervisor: Sender) -> Self {
        Self { shared: Arc::default(), supervisor, failures: 0, refusal: None }
    }

    /// The part of another connection.
    pub fn another(&self) -> Self {
        Self { shared: self.shared.clone(), supervisor: self.supervisor.clone(), failures: 0, refusal: None }
    }

    /// An error that retrying cannot mend is no outage, and Redis has answered.
    pub fn note(&mut self, error: &Error) {
        let Error::Unavailable(cause) = error else { return self.end() };
        let mut shared = lock(&self.shared);
        shared.failing += usize::from(self.failures == 0);
        if !mem::replace(&mut shared.is_reported, true) {
            self.supervisor.send(&Notice::Outage(Some(cause.clone())));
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

    /// Redis has answered on this connection.
    pub fn end(&mut self) {
        let mut shared = lock(&self.shared);
        shared.failing -= usize::from(mem::take(&mut self.failures) > 0);
        if shared.failing == 0 && mem::take(&mut shared.is_reported) {
            self.supervisor.send(&Notice::Outage(None));
        }
    }
}

/// A chore that stops in the middle of an outage leaves it to the other connections to say when that is over.
impl Drop for Outage {
    fn drop(&mut self) {
        lock(&self.shared).failing -= usize::from(self.failures > 0);
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::control;

    #[tokio::test]
    async fn an_outage_that_only_a_stopped_chore_saw_ends_at_the_next_answer() {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let ((sender, _), (_, mut supervisor)) = (control::open(ours).unwrap(), control::open(theirs).unwrap());
        let mut beats = Outage::new(sender.clone());
        beats.another().note(&Error::Unavailable("no reply".into()));
        sender.send(&Notice::Quiet);
        beats.end();
        sender.send(&Notice::Reload);

        assert!(matches!(supervisor.next().await, Some(Notice::Outage(Some(_)))));
        assert!(matches!(supervisor.next().await, Some(Notice::Quiet)));
        assert!(matches!(supervisor.next().await, Some(Notice::Outage(None))));
    }
}
