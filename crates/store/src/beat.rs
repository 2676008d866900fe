//! The heartbeat: a pool's lease, and its entry on Sidekiq's Busy page.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::Job;
use posse_protocol::Identity;
use posse_protocol::beat::{Beat, Pulse, Waiting, Work};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Error;
use crate::link::Link;
use crate::script::{Script, script, words};
use crate::store::Store;

static BEAT: Script = script!("beat");
/// Longer arguments are left out of the lists of running and waiting jobs, which are written again at every beat.
const MAX_BUSY_ARGS: usize = 100_000;
const MAX_WAITING_ARGS: usize = 1000;

/// What a pool's process says about itself, beside what its engine says.
#[derive(Clone, Debug)]
pub struct Profile {
    pub identity: Identity,
    pub lease: Duration,
    /// The JSON that Sidekiq calls `info`.
    pub info: String,
    /// The queues that it works and `info` leaves out. They are written once, beside it.
    pub unlisted_queues: Arc<[QueueName]>,
    pub concurrency: usize,
    pub rss_kib: u64,
    pub round_trip: Duration,
}

#[derive(Deserialize)]
struct BeatReply {
    signal: Option<String>,
    lacks_unlisted: bool,
    lapsed: Vec<Identity>,
    has_stray_jobs: bool,
    refusal: Option<String>,
}

impl<L: Link> Store<L> {
    pub async fn beat(&mut self, profile: &Profile, beat: &Beat) -> Result<Pulse, Error> {
        let (now, mut call) = (self.link.now(), BEAT.call());
        let waiting = |Waiting { queue, job, awaits }: &Waiting| json!({ "queue": queue, "payload": shortened(job, MAX_WAITING_ARGS).as_str(), "awaits": awaits });
        let mut running = BTreeMap::<_, usize>::new();
        for Work { queue, .. } in &beat.work {
            *running.entry(queue).or_default() += 1;
        }
        let process = [
            ["info".into(), profile.info.clone()],
            ["busy".into(), beat.work.len().to_string()],
            ["beat".into(), now.to_string()],
            ["quiet".into(), beat.is_quiet.to_string()],
            ["rss".into(), profile.rss_kib.to_string()],
            ["rtt_us".into(), profile.round_trip.as_micros().to_string()],
            ["concurrency".into(), profile.concurrency.to_string()],
            ["posse_trouble".into(), beat.trouble.clone().unwrap_or_default()],
            ["posse_running".into(), json!(running).to_string()],
            ["posse_waiting".into(), Value::from_iter(beat.waiting.iter().map(waiting)).to_string()],
        ];
        let mut work = Vec::new();
        let mut threads = BTreeSet::from([0]);
        for Work { id, thread, queue, started_at, job } in &beat.work {
            let (job, run_at) = (shortened(job, MAX_BUSY_ARGS), started_at.as_micros() / 1_000_000);
            let entry = json!({ "queue": queue, "payload": job.as_str(), "run_at": run_at });
            // An old runner and a new one may each have a thread with this id.
            let id = if threads.insert(*thread) { posse_job::tid(*thread) } else { format!("job-{}", id.0) };
            work.push(json!({ "id": id, "payload": call.payload(entry.to_string().into()) }));
        }
        let call = call
            .with("identity", &profile.identity)
            .with("lease", profile.lease.as_millis() as u64)
            .with("day", now.date().to_string())
            .with("processed", beat.processed)
            .with("failed", beat.failed)
            .with("process", process.as_flattened())
            .with("work", work)
            .with("has_unlisted", !profile.unlisted_queues.is_empty());
        let reply: BeatReply = self.eval::<Option<_>>(call).await?.ok_or(Error::Revoked)?;
        if reply.lacks_unlisted {
            self.tell("HSET", words![profile.identity, "posse_queues", json!(&*profile.unlisted_queues)]).await?;
        }
        let BeatReply { signal, lapsed, has_stray_jobs, refusal, .. } = reply;
        Ok(Pulse { signal, lapsed, has_stray_jobs, refusal })
    }
}

fn shortened(job: &Job, max_args: usize) -> Job {
    if job.args().len() > max_args { job.edit().set("args", vec!["[TOO LARGE]"]).finish() } else { job.clone() }
}
