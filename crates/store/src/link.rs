//! What a [`Store`](crate::Store) needs from the world.

use bytes::Bytes;
use posse_job::Timestamp;

use crate::Error;
use crate::reply::Reply;

/// A way to one Redis. It connects when it must, and never sends a command twice.
#[allow(async_fn_in_trait, reason = "tasks are spawned only with a concrete link, whose futures are `Send`")]
pub trait Link {
    /// The inner error is the server's refusal. After the outer one the command may or may not have run.
    async fn send(&mut self, command: &'static str, arguments: Vec<Bytes>) -> Result<Result<Reply, String>, Error>;

    /// Connects afresh, and says whether Redis agreed to send news. Once that connection has gone, commands fail with
    /// [`Error::Forgotten`] until this is called again.
    async fn begin_session(&mut self) -> Result<bool, Error>;

    fn disconnect(&mut self);

    /// This host's clock.
    fn now(&self) -> Timestamp;
}
