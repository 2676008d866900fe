//! The heartbeat: a pool's lease, and its entry on Sidekiq's Busy page.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::{Job, Timestamp};
use serde_json::json;

use crate::script::{Script, args, script};
use crate::{Error, Identity, JobId, Store};

static BEAT: Script = script!("common", "beat");
/// Longer arguments are left out of the busy list, which is written again at every beat.
const MAX_BUSY_ARGS: usize = 100_000;

/// What a pool says about itself.
#[derive(Clone, Debug, Default)]
pub struct Beat {
    /// The JSON that Sidekiq calls `info`.
    pub info: String,
    pub concurrency: usize,
    pub is_quiet: bool,
    pub rss_kib: u64,
    pub round_trip: Duration,
    pub work: Vec<Work>,
    /// Runs that ended since the last beat. `processed` includes `failed`.
    pub processed: u64,
    pub failed: u64,
}

/// A running job.
#[derive(Clone, Debug)]
pub struct Work {
    pub id: JobId,
    pub queue: QueueName,
    pub started_at: Timestamp,
    pub job: Job,
}

/// What Redis says back.
#[derive(Debug)]
pub struct Pulse {
    /// A signal's name, sent from the Web UI.
    pub signal: Option<String>,
    /// Pools whose leases have run out.
    pub lapsed: Vec<Identity>,
    /// Whether a sieve has died and left jobs aside.
    pub has_stray_jobs: bool,
}

impl Store {
    pub async fn beat(&mut self, identity: &Identity, lease: Duration, beat: &Beat) -> Result<Pulse, Error> {
        let now = Timestamp::now();
        let mut args = args![identity, lease.as_millis(), now.date(), beat.processed, beat.failed];
        let fields = [
            ("info", beat.info.clone()),
            ("busy", beat.work.len().to_string()),
            ("beat", now.to_string()),
            ("quiet", beat.is_quiet.to_string()),
            ("rss", beat.rss_kib.to_string()),
            ("rtt_us", beat.round_trip.as_micros().to_string()),
            ("concurrency", beat.concurrency.to_string()),
        ];
        args.text(fields.len() * 2);
        for (name, value) in fields {
            args.word(name).text(value);
        }
        args.text(beat.work.len() * 2);
        for Work { id, queue, started_at, job } in &beat.work {
            let short =
                (job.args().len() > MAX_BUSY_ARGS).then(|| job.edit().set("args", vec!["[TOO LARGE]"]).finish());
            let payload = short.as_ref().unwrap_or(job).as_str();
            args.text(id.0)
                .text(json!({ "queue": queue, "payload": payload, "run_at": started_at.as_micros() / 1_000_000 }));
        }
        let reply = self.eval(&BEAT, args![], args).await?;
        if reply.is_nil() {
            return Err(Error::Revoked);
        }
        let [signal, lapsed, strays] = reply.split();
        let lapsed = lapsed.items().map(|identity| identity.text().as_str().into()).collect();
        Ok(Pulse {
            signal: Some(signal.text()).filter(|name| !name.is_empty()),
            lapsed,
            has_stray_jobs: strays.count() > 0,
        })
    }
}
