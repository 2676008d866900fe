//! Asking a Redis whether a pool could work there, without holding up the supervisor's loop.

use std::time::Duration;

use posse_config::Redis;
use posse_store::{Error, Store};
use tokio::sync::oneshot;

use crate::event::{Event, Events};

pub(crate) struct Ping(oneshot::Receiver<Result<(), Error>>);

impl Ping {
    pub fn after(delay: Duration, redis: Redis, events: &Events) -> Self {
        let (reply, answer) = oneshot::channel();
        let events = events.clone();
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            let mut store = Store::new(redis);
            _ = reply.send(match store.inspect().await {
                Ok(_) => store.rehearse().await,
                Err(error) => Err(error),
            });
            _ = events.send(Event::Pinged);
        });
        Self(answer)
    }

    /// `None` until it has come.
    pub fn answer(&mut self) -> Option<Result<(), Error>> {
        self.0.try_recv().ok()
    }
}
