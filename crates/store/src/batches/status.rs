//! Reading batches.

use std::collections::BTreeMap;

use posse_job::Timestamp;
use serde::Serialize;

use super::fill::BatchError;
use crate::client::{Client, failed};
use crate::script::words;
use crate::store::Store;
use crate::{Error, keys};

/// What a child's id follows among the members of its parent.
const CHILD: &str = "batch:";

/// How far a batch has come. The counts are of its own jobs, and the times are in seconds since 1970.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BatchStatus {
    /// The batch's id.
    pub bid: String,
    /// `running`, `retrying`, `succeeded`, `failed` or `cancelled`.
    pub state: &'static str,
    /// What its maker called it.
    pub description: String,
    /// The labels that its maker gave it.
    pub tags: Vec<String>,
    /// The queue that its maker chose for its callbacks.
    pub callback_queue: Option<String>,
    /// The batch that it is part of.
    pub parent_bid: Option<String>,
    /// How many batches are part of it.
    pub child_count: u64,
    /// All its jobs.
    pub total: u64,
    /// Those that have succeeded.
    pub succeeded: u64,
    /// Those that waited too long to start, which counts as success.
    pub expired: u64,
    /// Those that were cancelled, deleted or discarded.
    pub cancelled: u64,
    /// All the rest, with the failures among them.
    pub pending: u64,
    /// Those that await a retry, or are dead.
    pub failures: u64,
    /// Those that are dead.
    pub dead: u64,
    /// The children, their callbacks and the clients still adding jobs that it waits for.
    pub awaited: u64,
    /// When it was made.
    pub created_at: Option<f64>,
    /// When every job had run once.
    pub complete_at: Option<f64>,
    /// When every job had succeeded.
    pub success_at: Option<f64>,
    /// When a job first died, in it or in a child.
    pub death_at: Option<f64>,
    /// When nothing was left to run.
    pub finish_at: Option<f64>,
    /// When it was invalidated. Its parent's invalidation is not shown here.
    pub invalidated_at: Option<f64>,
    /// When an operator cancelled it.
    pub cancelled_at: Option<f64>,
}

impl BatchStatus {
    /// How many of its jobs will not run again by themselves.
    pub fn ended(&self) -> u64 {
        self.total.saturating_sub(self.pending - self.dead)
    }
}

impl Store {
    pub async fn batch(&mut self, bid: &str) -> Result<Option<BatchStatus>, Error> {
        let fields: BTreeMap<String, String> = self.command("HGETALL", words![format!("{}{bid}", keys::BATCH)]).await?;
        let count = |name: &str| fields.get(name).and_then(|value| value.parse::<u64>().ok()).unwrap_or(0);
        let time = |name: &str| fields.contains_key(name).then(|| count(name) as f64 / 1000.0);
        let has = |name: &str| fields.contains_key(name);
        let state = match (count("fresh") + count("other_fresh"), count("retrying") + count("other_retrying")) {
            _ if has("success_at") => "succeeded",
            _ if has("cancelled_at") => "cancelled",
            (1.., _) => "running",
            (0, 1..) => "retrying",
            (0, 0) if count("dead") + count("other_dead") > 0 => "failed",
            (0, 0) => "cancelled",
        };
        Ok(has("lifetime").then(|| BatchStatus {
            bid: bid.into(),
            state,
            description: fields.get("description").cloned().unwrap_or_default(),
            tags: fields.get("tags").and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default(),
            callback_queue: fields.get("callback_queue").cloned(),
            parent_bid: fields.get("parent").cloned(),
            child_count: count("children"),
            total: count("total"),
            succeeded: count("succeeded"),
            expired: count("expired"),
            cancelled: count("cancelled"),
            pending: count("fresh") + count("retrying") + count("dead"),
            failures: count("retrying") + count("dead"),
            dead: count("dead"),
            awaited: count("other_fresh") + count("other_retrying"),
            created_at: time("created_at"),
            complete_at: time("complete_at"),
            success_at: time("success_at"),
            death_at: time("death_at"),
            finish_at: time("finish_at"),
            invalidated_at: time("invalidated_at"),
            cancelled_at: time("cancelled_at"),
        }))
    }

    /// The first `limit`, and how many there are. Those that have not succeeded last longer, and so come first.
    pub async fn batches(&mut self, limit: usize) -> Result<(Vec<BatchStatus>, usize), Error> {
        let now = Timestamp::now().as_micros() / 1000;
        let count = self.command("ZCOUNT", words![keys::BATCHES, now, "+inf"]).await?;
        let bids: Vec<String> = self
            .command("ZRANGE", words![keys::BATCHES, "+inf", now, "BYSCORE", "REV", "LIMIT", 0, limit.min(count)])
            .await?;
        let mut batches = Vec::new();
        for bid in bids {
            batches.extend(self.batch(&bid).await?);
        }
        Ok((batches, count))
    }

    /// The batch, and then its descendants that have not succeeded, each after its parent.
    pub async fn batch_family(&mut self, bid: &str) -> Result<Vec<String>, Error> {
        let (mut family, mut next) = (vec![bid.to_owned()], 0);
        while let Some(bid) = family.get(next).cloned() {
            next += 1;
            let mut cursor = self.batch(&bid).await?.filter(|batch| batch.child_count > 0).map(|_| "0".to_owned());
            while let Some(at) = cursor {
                let members;
                (cursor, members) = self.batch_members(&bid, &at, "batch:*").await?;
                family.extend(members.iter().filter_map(|(id, _)| id.strip_prefix(CHILD)).map(String::from));
            }
        }
        Ok(family)
    }

    /// Its jobs that have not ended, and its holds; or some of them, from a cursor that begins as `0`.
    pub async fn open_members(&mut self, bid: &str, cursor: &str) -> Result<(Option<String>, Vec<String>), Error> {
        let (cursor, members) = self.batch_members(bid, cursor, "*").await?;
        let is_open =
            |(id, state): &(String, String)| id.starts_with("hold:") || ["fresh", "retrying"].contains(&&**state);
        Ok((cursor, members.into_iter().filter(is_open).map(|(id, _)| id).collect()))
    }

    async fn batch_members(
        &mut self,
        bid: &str,
        cursor: &str,
        pattern: &str,
    ) -> Result<(Option<String>, Vec<(String, String)>), Error> {
        let words = words![format!("{}{bid}", keys::MEMBERS), cursor, "MATCH", pattern, "COUNT", 500];
        let (cursor, members): (String, BTreeMap<String, String>) = self.command("HSCAN", words).await?;
        Ok((Some(cursor).filter(|cursor| cursor != "0"), members.into_iter().collect()))
    }
}

impl Client {
    pub async fn batch_status(&self, bid: &str) -> Result<BatchStatus, BatchError> {
        let mut store = self.main_store().await?;
        store.batch(bid).await.map_err(|error| failed(&store, &error))?.ok_or_else(|| BatchError::Missing(bid.into()))
    }

    /// False if it or a batch that it is part of has been invalidated, cancelled or forgotten.
    pub async fn is_valid_batch(&self, bid: &str) -> Result<bool, BatchError> {
        let mut next = Some(bid.to_owned());
        while let Some(bid) = next {
            next = match self.batch_status(&bid).await {
                Ok(BatchStatus { invalidated_at: None, cancelled_at: None, parent_bid, .. }) => parent_bid,
                Ok(_) | Err(BatchError::Missing(_)) => return Ok(false),
                Err(error) => return Err(error),
            };
        }
        Ok(true)
    }
}
