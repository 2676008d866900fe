//! The record of recurring jobs. A tick is claimed by a [`Transfer`](crate::Transfer) from it.

use std::time::Duration;

use posse_job::Timestamp;

use crate::Error;
use crate::link::Link;
use crate::reply::Reply;
use crate::script::{Script, script};
use crate::store::Store;

static TICKS: Script = script!("ticks");

/// A claim from the future would hold up every daemon until then, so none may be further ahead of Redis than this.
pub const MAX_SKEW: Duration = Duration::from_secs(60);

pub struct LastTick {
    pub at: Timestamp,
    /// The tick that was on record, if it lay in the future.
    pub dropped: Option<Timestamp>,
}

impl<L: Link> Store<L> {
    /// Redis's own clock, to the second.
    pub async fn time(&mut self) -> Result<Timestamp, Error> {
        let [seconds] = self.command("TIME", Vec::new()).await?.split();
        Ok(seconds.float().and_then(Timestamp::from_number).unwrap_or_default())
    }

    /// The last tick of each job. One that has had none counts from now.
    pub async fn last_ticks(&mut self, names: &[&str]) -> Result<Vec<LastTick>, Error> {
        let now = self.link.now();
        let call =
            TICKS.call().with("now", now.as_secs_f64()).with("names", names).with("max_skew", MAX_SKEW.as_secs());
        let time = |reply: Reply| reply.float().and_then(Timestamp::from_number);
        let read = |mut tick: Reply| LastTick {
            at: time(tick.field("at")).unwrap_or(now),
            dropped: time(tick.field("dropped")),
        };
        Ok(self.eval(call).await?.items().map(read).collect())
    }
}

impl Store {
    /// Its last tick, or else when a daemon first had it.
    pub async fn last_tick(&mut self, name: &str) -> Result<Option<Timestamp>, Error> {
        let tick = self.command("HGET", crate::script::words!["posse:1:ticks", name]).await?;
        Ok(tick.float().and_then(Timestamp::from_number))
    }
}
