//! Trying several ways to a server, so that one which hangs costs only a moment.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Error;

/// The first success. Each attempt begins when the one before has failed, or has had its `head_start`.
///
/// If all fail, the error is a refusal only if each was one.
pub(super) async fn race<T: Send + 'static>(
    attempts: impl Iterator<Item = impl Future<Output = Result<T, Error>> + Send + 'static>,
    head_start: Duration,
) -> Result<T, Error> {
    let (mut attempts, mut running, mut failure) = (attempts.fuse(), JoinSet::new(), None);
    loop {
        attempts.next().into_iter().for_each(|attempt| _ = running.spawn(attempt));
        match timeout(head_start, running.join_next()).await {
            Ok(Some(Ok(Ok(won)))) => return Ok(won),
            Ok(Some(Ok(Err(error)))) if !matches!(failure, Some(Error::Unavailable(_))) => failure = Some(error),
            Ok(None) => return Err(failure.unwrap_or_else(|| Error::Unavailable("it has no address".into()))),
            Ok(Some(_)) | Err(_) => {}
        }
    }
}
