//! The record of recurring jobs. A tick is claimed by a [`Transfer`](crate::Transfer) from it.

use posse_job::Timestamp;

use crate::script::{Script, script};
use crate::{Error, link::Link, store::Store};

static TICKS: Script = script!("ticks");

impl<L: Link> Store<L> {
    /// Redis's own clock, to the second.
    pub async fn time(&mut self) -> Result<Timestamp, Error> {
        let [seconds] = self.command("TIME", Vec::new()).await?.split();
        Ok(seconds.float().and_then(Timestamp::from_number).unwrap_or_default())
    }

    /// The last tick of each job. One that has had none counts from now.
    pub async fn last_ticks(&mut self, names: &[&str]) -> Result<Vec<Timestamp>, Error> {
        let now = self.link.now();
        let ticks = self.eval(TICKS.call().with("now", now.as_secs_f64()).with("names", names)).await?.items();
        Ok(ticks.map(|tick| tick.float().and_then(Timestamp::from_number).unwrap_or(now)).collect())
    }
}
