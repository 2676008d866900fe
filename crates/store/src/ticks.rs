//! The record of recurring jobs. A tick is claimed by a [`Transfer`](crate::Transfer) from it.

use posse_job::Timestamp;

use crate::script::{Script, args, script};
use crate::{Error, Store};

static TICKS: Script = script!("common", "ticks");

impl Store {
    /// Redis's own clock, to the second.
    pub async fn time(&mut self) -> Result<Timestamp, Error> {
        let [seconds] = self.command("TIME", args![]).await?.split();
        Ok(seconds.float().and_then(Timestamp::from_number).unwrap_or_default())
    }
    /// The last tick of each job. One that has had none counts from `now`.
    pub async fn last_ticks(
        &mut self,
        names: impl Iterator<Item = &str>,
        now: Timestamp,
    ) -> Result<Vec<Timestamp>, Error> {
        let mut args = args![now];
        names.for_each(|name| _ = args.text(name));
        let ticks = self.eval(&TICKS, args![], args).await?.items();
        Ok(ticks.map(|tick| tick.float().and_then(Timestamp::from_number).unwrap_or(now)).collect())
    }
}
