//! The record of recurring jobs. A tick is claimed by a [`Transfer`](crate::Transfer) from it.

use std::time::Duration;

use posse_job::Timestamp;
use serde::Deserialize;

use crate::link::Link;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static TICKS: Script = script!("ticks");

/// A claim from the future would hold up every daemon until then, so none may be further ahead of Redis than this.
pub const MAX_SKEW: Duration = Duration::from_secs(60);

pub struct LastTick {
    pub at: Timestamp,
    /// The tick that was on record, if it lay in the future.
    pub dropped: Option<Timestamp>,
}

#[derive(Deserialize)]
struct TickReply {
    at: String,
    dropped: Option<String>,
}

/// Anyone may have written to the hash of ticks.
fn read_time(text: &str) -> Option<Timestamp> {
    text.parse().ok().and_then(Timestamp::from_number)
}

impl<L: Link> Store<L> {
    /// Redis's own clock, to the second.
    pub async fn time(&mut self) -> Result<Timestamp, Error> {
        let [seconds, _]: [f64; 2] = self.command("TIME", Vec::new()).await?;
        Ok(Timestamp::from_number(seconds).unwrap_or_default())
    }

    /// The last tick of each job. One that has had none counts from now.
    pub async fn last_ticks(&mut self, names: &[&str]) -> Result<Vec<LastTick>, Error> {
        let now = self.link.now();
        let call =
            TICKS.call().with("now", now.as_secs_f64()).with("names", names).with("max_skew", MAX_SKEW.as_secs());
        let read = |TickReply { at, dropped }| LastTick {
            at: read_time(&at).unwrap_or(now),
            dropped: dropped.as_deref().and_then(read_time),
        };
        Ok(self.eval::<Vec<_>>(call).await?.into_iter().map(read).collect())
    }
}

impl Store {
    /// Its last tick, or else when a daemon first had it.
    pub async fn last_tick(&mut self, name: &str) -> Result<Option<Timestamp>, Error> {
        let tick: Option<String> = self.command("HGET", words![keys::TICKS, name]).await?;
        Ok(tick.as_deref().and_then(read_time))
    }
}
