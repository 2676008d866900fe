//! The processes that work the queues, Sidekiq's included, as their heartbeats describe them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::{Flow, Limits};
use posse_job::{Job, Timestamp, json_text};
use posse_protocol::Subject;
use posse_protocol::beat::Awaits;
use serde::{Deserialize, Serialize};

use crate::link::Link;
use crate::reply::Payload;
use crate::script::words;
use crate::store::Store;
use crate::{Error, keys};

/// A process that has beaten within the last minute.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Process {
    pub identity: String,
    pub queues: Vec<QueueName>,
    pub labels: Vec<String>,
    pub concurrency: usize,
    /// The limits of classes in a pool's settings. An older release says no more of them.
    #[serde(rename = "posse_limits")]
    limits: BTreeMap<String, Limits>,
    #[serde(rename = "posse_classes")]
    class_flows: BTreeMap<String, Flow>,
    #[serde(rename = "posse_queue_flows")]
    queue_flows: BTreeMap<QueueName, Flow>,
    #[serde(rename = "posse_limit_fetch")]
    pub has_limit_fetch: bool,
    /// What in a pool's app does not work as it would under Sidekiq.
    #[serde(rename = "posse_warnings")]
    pub warnings: Vec<String>,
    #[serde(rename = "posse_birth")]
    pub birth: Option<Birth>,
    #[serde(skip)]
    pub busy: usize,
    #[serde(skip)]
    pub is_quiet: bool,
    /// Why a pool cannot take jobs, in words that follow its name.
    #[serde(skip)]
    pub trouble: Option<String>,
    #[serde(skip)]
    pub rss_kib: usize,
    #[serde(skip)]
    pub beat: Timestamp,
    #[serde(skip)]
    pub waiting: Vec<Waiting>,
    /// How many jobs it is running from each queue. Plain Sidekiq and earlier releases do not say.
    #[serde(skip)]
    pub(crate) running: Option<BTreeMap<QueueName, usize>>,
}

/// What tells a pool's process from any other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Birth {
    /// The kernel's boot, and the PID namespace.
    pub namespace: String,
    pub pid: u32,
    pub start_time: u64,
}

/// A job that a pool holds, and cannot start.
#[derive(Clone, Debug, Deserialize)]
pub struct Waiting {
    pub queue: QueueName,
    pub payload: String,
    pub awaits: Awaits,
}

/// A job that was running at its process's last beat.
#[derive(Debug)]
pub struct Running {
    pub queue: String,
    pub job: Job,
    pub since: Timestamp,
}

impl Process {
    /// Pools and plain Sidekiq processes both beat at least every 10 seconds.
    pub const LONGEST_SILENCE: Duration = Duration::from_secs(20);

    /// The limits and keys in a pool's settings. Where a subject comes twice, the last has all that is known.
    pub(crate) fn flows(&self) -> impl Iterator<Item = (Subject, Flow)> {
        let limited = self.limits.iter().map(|(class, limits)| (class, Flow { limits: *limits, ..Flow::default() }));
        let classes = limited.chain(self.class_flows.iter().map(|(class, flow)| (class, flow.clone())));
        let queues = self.queue_flows.iter().map(|(queue, flow)| (Subject::Queue(queue.clone()), flow.clone()));
        classes.map(|(class, flow)| (Subject::Class(class.as_str().into()), flow)).chain(queues)
    }

    pub fn is_posse(&self) -> bool {
        self.labels.iter().any(|label| label == "posse")
    }

    /// Whether it has not gone quiet, and has missed no beat.
    pub fn is_taking_jobs(&self, now: Timestamp) -> bool {
        !self.is_quiet && !self.is_silent(now)
    }

    pub fn is_silent(&self, now: Timestamp) -> bool {
        now.since(self.beat) > Self::LONGEST_SILENCE
    }
}

fn backtrace_key(jid: &str) -> String {
    format!("{}{jid:.200}", keys::BACKTRACE)
}

impl<L: Link> Store<L> {
    /// As Sidekiq's API does. The process hears at its next beat.
    pub async fn signal(&mut self, identity: &str, signal: &str) -> Result<(), Error> {
        self.tell("LPUSH", words![format!("{identity}-signals"), signal]).await?;
        self.tell("EXPIRE", words![format!("{identity}-signals"), 60]).await
    }

    /// Keeps where a running job is for a few minutes, for the dashboard.
    pub async fn keep_backtrace(&mut self, jid: &str, frames: &[String]) -> Result<(), Error> {
        let kept = serde_json::json!([Timestamp::now().as_secs_f64(), frames[..frames.len().min(200)]]);
        self.tell("SET", words![backtrace_key(jid), kept, "EX", 300]).await
    }

    /// When it was taken, and its frames.
    pub async fn backtrace(&mut self, jid: &str) -> Result<Option<(f64, Vec<String>)>, Error> {
        let kept: Option<String> = self.command("GET", words![backtrace_key(jid)]).await?;
        Ok(kept.and_then(|kept| serde_json::from_str(&kept).ok()))
    }

    /// Sidekiq's own counts of all runs, and of failed ones.
    pub async fn run_counts(&mut self) -> Result<[usize; 2], Error> {
        let all: Option<String> = self.command("GET", words![keys::PROCESSED]).await?;
        let failed: Option<String> = self.command("GET", words![keys::FAILED]).await?;
        Ok([all, failed].map(|count| count.and_then(|count| count.parse().ok()).unwrap_or(0)))
    }

    pub async fn processes(&mut self) -> Result<Vec<Process>, Error> {
        let mut processes = Vec::new();
        for identity in self.identities().await? {
            processes.extend(self.process(identity).await?);
        }
        Ok(processes)
    }

    /// The queues that plain Sidekiq processes are working. `pools` remembers which processes need not be read again.
    pub async fn queues_of_plain_sidekiqs(
        &mut self,
        pools: &mut BTreeSet<String>,
    ) -> Result<BTreeSet<QueueName>, Error> {
        let (identities, mut queues) = (self.identities().await?, BTreeSet::new());
        pools.retain(|pool| identities.contains(pool));
        for identity in &identities - pools {
            match self.process(identity).await? {
                Some(process) if process.is_posse() => _ = pools.insert(process.identity),
                Some(process) if process.is_taking_jobs(self.link.now()) => queues.extend(process.queues),
                _ => {}
            }
        }
        Ok(queues)
    }

    pub(crate) async fn identities(&mut self) -> Result<BTreeSet<String>, Error> {
        self.command("SMEMBERS", words![keys::PROCESSES]).await
    }

    pub(crate) async fn process(&mut self, identity: String) -> Result<Option<Process>, Error> {
        let mut fields = words![identity, "info", "busy", "quiet", "rss", "beat", "concurrency"];
        fields.extend(words!["posse_trouble", "posse_waiting", "posse_running", "posse_queues"]);
        // Any version of Sidekiq, or a gem, may have written these, so what is absent or odd counts as nothing.
        let fields: [Option<String>; 10] = self.command("HMGET", fields).await?;
        let [info, busy, quiet, rss, beat, concurrency, trouble, waiting, running, unlisted] =
            fields.map(Option::unwrap_or_default);
        let count = |text: String| text.parse::<f64>().unwrap_or_default() as usize;
        Ok(serde_json::from_str(&info).ok().map(|process: Process| Process {
            identity,
            concurrency: process.concurrency.max(count(concurrency)),
            busy: count(busy),
            is_quiet: quiet == "true",
            trouble: Some(trouble).filter(|trouble| !trouble.is_empty()),
            rss_kib: count(rss),
            beat: beat.parse().ok().and_then(Timestamp::from_number).unwrap_or_default(),
            waiting: serde_json::from_str(&waiting).unwrap_or_default(),
            running: serde_json::from_str(&running).ok(),
            queues: [process.queues, serde_json::from_str(&unlisted).unwrap_or_default()].concat(),
            ..process
        }))
    }

    /// The jobs that wait inside these processes, and all the jobs of the pools whose leases have run out.
    pub(crate) async fn waiting_in_pools(&mut self, processes: &[Process]) -> Result<Vec<Waiting>, Error> {
        let lapsed = self.lapsed_pools().await?;
        let is_live = |process: &&Process| lapsed.iter().all(|pool| pool.as_str() != process.identity);
        let mut found = Vec::from_iter(processes.iter().filter(is_live).flat_map(|process| &process.waiting).cloned());
        for pool in &lapsed {
            self.each_held(pool, |source, payload| {
                let queue = source.queue().cloned().or_else(|| Some(Job::parse(&payload).ok()?.queue()));
                let payload = String::from_utf8_lossy(&payload).into_owned();
                found.extend(queue.map(|queue| Waiting { queue, payload, awaits: Awaits::Recovery }));
            })
            .await?;
        }
        Ok(found)
    }

    pub async fn running(&mut self, process: &Process) -> Result<Vec<Running>, Error> {
        let read = |Payload(entry)| {
            let entry = Job::parse(&entry).ok()?;
            // Some versions store the payload as an object, and others as its text.
            let payload = entry.raw("payload").map(|raw| json_text(raw).unwrap_or(raw.into()))?;
            let (queue, since) = (entry.text("queue")?.into_owned(), entry.time("run_at")?);
            Some(Running { queue, job: Job::parse(payload.as_bytes()).ok()?, since })
        };
        for suffix in ["work", "workers"] {
            let entries: Vec<Payload> = self.command("HVALS", words![format!("{}:{suffix}", process.identity)]).await?;
            let running: Vec<_> = entries.into_iter().filter_map(read).collect();
            if !running.is_empty() {
                return Ok(running);
            }
        }
        Ok(Vec::new())
    }
}
