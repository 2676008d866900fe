//! What supervisors say of their daemons: the last reload, and the pools that are down or keep crashing.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_protocol::condition::Condition;
use serde::{Deserialize, Serialize};

use crate::script::words;
use crate::store::Store;
use crate::{Error, keys};

/// A record that has not been renewed for this long is that of a daemon which was killed.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Record {
    /// In Unix seconds by Redis's clock, since the hosts' clocks may differ.
    renewed_at: f64,
    #[serde(flatten)]
    condition: Condition,
}

impl Store {
    /// `name` is the daemon's host and pid. It must do this again within a minute.
    pub async fn record_daemon(&mut self, name: &str, condition: Condition) -> Result<(), Error> {
        let record = Record { renewed_at: self.time().await?.as_secs_f64(), condition };
        self.tell("HSET", words![keys::DAEMONS, name, serde_json::to_string(&record).unwrap_or_default()]).await?;
        self.tell("EXPIRE", words![keys::DAEMONS, LIFETIME.as_secs()]).await
    }

    pub async fn forget_daemon(&mut self, name: &str) -> Result<(), Error> {
        self.tell("HDEL", words![keys::DAEMONS, name]).await
    }

    /// Removes the records of killed daemons, which would otherwise last for as long as any other is renewed.
    pub async fn forget_killed_daemons(&mut self) -> Result<(), Error> {
        for (name, _) in self.records().await?.into_iter().filter(|(_, condition)| condition.is_none()) {
            self.forget_daemon(&name).await?;
        }
        Ok(())
    }

    /// The daemons that have anything to say, by name.
    pub async fn daemons(&mut self) -> Result<Vec<(String, Condition)>, Error> {
        let records = self.records().await?.into_iter();
        Ok(records.filter_map(|(name, condition)| Some((name, condition?))).collect())
    }

    /// A record that is out of date, or cannot be read, has no condition.
    async fn records(&mut self) -> Result<BTreeMap<String, Option<Condition>>, Error> {
        let fields: Vec<String> = match self.command("HGETALL", words![keys::DAEMONS]).await {
            Err(Error::Refused(_)) => Vec::new(),
            reply => reply?,
        };
        if fields.is_empty() {
            return Ok(BTreeMap::new());
        }
        let oldest = self.time().await?.as_secs_f64() - LIFETIME.as_secs_f64();
        let read = |json: &str| serde_json::from_str(json).ok().filter(|record: &Record| record.renewed_at > oldest);
        Ok(fields
            .chunks_exact(2)
            .map(|pair| (pair[0].clone(), read(&pair[1]).map(|record| record.condition)))
            .collect())
    }
}
