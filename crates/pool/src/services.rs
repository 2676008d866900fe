//! What the driver has once the pool has booted: its lines to Redis, its chores and its job log.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use posse_engine::boot::Setup;
use posse_engine::{Effect, Exit, Input, Note, Run};
use posse_job::{Job, compression};
use posse_log::Output;
use posse_protocol::plan::Plan;
use posse_protocol::{Identity, JobId};
use posse_runner::process;
use posse_store::{Profile, Store};
use tokio::sync::Semaphore;

use crate::chores::Chores;
use crate::control::{Message, Sender};
use crate::info::Info;
use crate::redis::{Inputs, RedisLines};
use crate::runners::Runners;
use crate::runs::Runs;
use crate::stats::Stats;

pub(crate) struct Services {
    plan: Arc<Plan>,
    info: Info,
    redis: RedisLines,
    chores: Chores,
    runs: Runs,
    inflaters: Arc<Semaphore>,
    inputs: Inputs,
    supervisor: Sender,
    /// The classes whose locks a warning has been about.
    hidden: BTreeSet<String>,
}

impl Services {
    pub fn new(
        plan: Arc<Plan>,
        setup: Setup,
        identity: Identity,
        inputs: Inputs,
        output: Output,
        supervisor: Sender,
    ) -> Self {
        // Every pool has the same app, so only the first says what is unusual about it.
        if plan.number == 0 {
            announce(&setup);
        }
        let mut store = Store::new(setup.redis.clone());
        store.dead_limits = setup.app.dead_limits;
        store.time_unit = setup.time_unit;
        let info = Info::new(setup, plan.settings.clone());
        let profile = Profile {
            info: String::new(),
            unlisted_queues: info.unlisted_queues().into_iter().collect(),
            identity,
            lease: plan.settings.lease,
            concurrency: info.setup.concurrency(),
            rss_kib: 0,
            round_trip: Duration::ZERO,
        };
        Self {
            redis: RedisLines::open(store.another(), profile, plan.settings.max_job_size, inputs.clone()),
            chores: Chores::new(store),
            runs: Runs::new(output, plan.settings.clone(), plan.number, info.setup.app.logs_jobs),
            inflaters: Arc::new(Semaphore::new(2)),
            hidden: BTreeSet::new(),
            plan,
            info,
            inputs,
            supervisor,
        }
    }

    /// Carries out the effects that are about Redis and jobs. The driver sees to all others.
    pub fn carry_out(&mut self, effect: Effect, runners: &Runners) {
        match effect {
            Effect::Request(request) => self.redis.request(request),
            Effect::Beat(beat) => {
                self.redis.beat(beat, runners.resident_bytes() + process::resident_bytes(std::process::id()));
            }
            Effect::Recover { lapsed, has_stray_jobs } => {
                self.redis.recover(lapsed, has_stray_jobs, self.supervisor.clone());
            }
            Effect::Inflate(id, job) => self.inflate(id, job),
            Effect::Run(id, run) => {
                if let Run::Traced { backtrace, .. } = &run
                    && let Some(jid) = self.runs.jid(id)
                {
                    self.supervisor.send(&Message::Traced(jid, backtrace.clone()));
                }
                self.runs.record(id, run);
            }
            Effect::Relay(event, job) => self.runs.relay(event, job),
            _ => {}
        }
    }

    /// False for a warning that has been given already.
    pub fn is_news(&mut self, note: &Note) -> bool {
        match note {
            Note::HiddenFromReaper(job) => self.hidden.len() < 1000 && self.hidden.insert(job.label().0),
            _ => true,
        }
    }

    /// Keeps the heartbeat and the counts in step with a note.
    pub fn note(&mut self, note: &Note, runners: &Runners) {
        match note {
            Note::RunnerReady(runner) if runners.is_shown(*runner) => {
                self.info.pid = runners.pid(*runner).unwrap_or_default();
                self.redis.describe(|identity| self.info.to_json(identity));
            }
            Note::FoundQueues(queues) => {
                self.info.found_queues.extend(queues.iter().cloned());
                self.redis.describe(|identity| self.info.to_json(identity));
            }
            Note::RunnerGone { is_replaced, .. } => self.runs.totals.runner_restarts += u64::from(*is_replaced),
            Note::Died { job, queue, .. } => self.runs.count(job, queue, |counts| counts.dead += 1),
            _ => {}
        }
    }

    pub fn start_chores(&mut self) {
        self.chores.start(&self.plan, &self.info.setup, &self.inputs);
    }

    pub fn stop_chores(&mut self) {
        self.chores.stop();
    }

    /// What has been counted since the last call.
    pub fn take_counts(&mut self) -> Stats {
        let (totals, counts) = self.runs.take_counts();
        Stats { totals, counts, work: mem::take(&mut self.runs.work), ..Stats::default() }
    }

    pub async fn sign_off(self, Exit { failure, last_beat, leaves_jobs }: &Exit) {
        let is_stranded = match last_beat {
            Some(beat) => !self.redis.sign_off(beat).await && failure.is_none(),
            None => *leaves_jobs,
        };
        if is_stranded {
            tracing::warn!("Redis is away, so any jobs that this pool holds will be recovered when its lease lapses");
        }
    }

    fn inflate(&self, id: JobId, job: Job) {
        let (inflaters, inputs, limit) = (self.inflaters.clone(), self.inputs.clone(), self.plan.settings.max_job_size);
        let inflate = move || {
            let inflated = compression::inflate(&job, limit).map_err(|error| Box::new(error.into()));
            _ = inputs.send(Input::Inflated(id, inflated));
        };
        tokio::spawn(async move {
            let _turn = inflaters.acquire().await;
            tokio::task::spawn_blocking(inflate).await
        });
    }
}

fn announce(setup: &Setup) {
    setup.warnings().for_each(|warning| tracing::warn!("{warning}"));
    if let Some(mover) = &setup.app.due_job_mover {
        tracing::info!("{mover} changes how due jobs are enqueued, so Sidekiq's poller does that, and not Posse");
    }
}
