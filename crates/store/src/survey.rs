//! Looking at the whole system: its queues, and the processes that work them, Sidekiq's included.

use std::{collections::BTreeSet, time::Duration};

use posse_catalog::QueueName;
use posse_job::{Job, Timestamp};
use serde::Deserialize;

use crate::script::{Script, args, script};
use crate::{Error, Store, keys, reply::Reply};

static SURVEY: Script = script!("common", "survey");

#[derive(Clone, Debug)]
pub struct QueueState {
    pub name: QueueName,
    pub size: usize,
    /// How long its next job has waited.
    pub latency: Duration,
}

/// A process that has beaten within the last minute.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Process {
    pub identity: String,
    pub queues: Vec<QueueName>,
    pub labels: Vec<String>,
    pub concurrency: usize,
    #[serde(skip)]
    pub busy: usize,
    #[serde(skip)]
    pub is_quiet: bool,
    #[serde(skip)]
    pub rss_kib: usize,
    #[serde(skip)]
    pub beat: Timestamp,
}

impl Process {
    pub fn listens_to(&self, queue: &QueueName) -> bool {
        !self.is_quiet && self.queues.contains(queue)
    }
}

impl Store {
    /// The queues that clients have registered.
    pub async fn queue_names(&mut self) -> Result<BTreeSet<QueueName>, Error> {
        Ok(self.command("SMEMBERS", args!["queues"]).await?.items().map(|name| name.text().as_str().into()).collect())
    }

    /// Those, and any others that hold jobs. GitLab unregisters the queues that it no longer routes to.
    ///
    /// This reads the whole keyspace, in small steps, so it is for commands and not for daemons.
    pub async fn all_queue_names(&mut self) -> Result<BTreeSet<QueueName>, Error> {
        let mut names = self.queue_names().await?;
        names.extend(self.lists_matching("queue:*").await?.iter().filter_map(|key| keys::queue_name(key)));
        Ok(names)
    }

    pub(crate) async fn lists_matching(&mut self, pattern: &str) -> Result<BTreeSet<String>, Error> {
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let [next, keys] =
                self.command("SCAN", args![cursor, "MATCH", pattern, "COUNT", 1000, "TYPE", "list"]).await?.split();
            found.extend(keys.items().map(Reply::text));
            cursor = next.text();
            if cursor == "0" {
                return Ok(found);
            }
        }
    }

    pub async fn queues(&mut self, names: impl IntoIterator<Item = QueueName>) -> Result<Vec<QueueState>, Error> {
        let (names, mut states) = (Vec::from_iter(names), Vec::new());
        for names in names.chunks(100) {
            let found = self.eval(&SURVEY, args![], names.iter().collect()).await?;
            for (name, [size, first]) in names.iter().zip(found.items().map(Reply::split)) {
                let since = first.bytes().and_then(|payload| Job::parse(&payload).ok()?.waiting_since());
                let latency = since.map(|since| Timestamp::now().since(since)).unwrap_or_default();
                states.push(QueueState { name: name.clone(), size: size.count(), latency });
            }
        }
        Ok(states)
    }

    pub async fn processes(&mut self) -> Result<Vec<Process>, Error> {
        let identities: BTreeSet<_> =
            self.command("SMEMBERS", args!["processes"]).await?.items().map(Reply::text).collect();
        let mut processes = Vec::new();
        for identity in identities {
            let fields =
                self.command("HMGET", args![identity, "info", "busy", "quiet", "rss", "beat", "concurrency"]).await?;
            let [info, busy, quiet, rss, beat, concurrency] = fields.split();
            let Ok(process) = serde_json::from_str::<Process>(&info.text()) else { continue };
            processes.push(Process {
                identity,
                concurrency: process.concurrency.max(concurrency.count()),
                busy: busy.count(),
                is_quiet: quiet.text() == "true",
                rss_kib: rss.count(),
                beat: beat.float().and_then(Timestamp::from_number).unwrap_or_default(),
                ..process
            });
        }
        Ok(processes)
    }
}
