//! How a chore waits out a Redis that is away or refuses it. The engine is what reports an outage.

use posse_store::Error;

#[derive(Default)]
pub(super) struct Retry {
    failures: u32,
    /// The last that was logged.
    refusal: Option<String>,
}

impl Retry {
    /// Waits until it is worth trying again. `chore` says what cannot be done.
    pub async fn wait(&mut self, chore: &str, error: &Error) {
        self.failures = self.failures.saturating_add(1);
        if let Error::Refused(cause) = error
            && self.refusal.replace(cause.clone()).as_ref() != Some(cause)
        {
            tracing::error!("{chore}, because Redis refuses: {cause}");
        }
        tokio::time::sleep(posse_engine::retry_wait(error, self.failures)).await;
    }

    pub fn succeeded(&mut self) {
        self.failures = 0;
    }
}
