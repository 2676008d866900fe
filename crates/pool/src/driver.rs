//! The loop round the engine: wait for an input, take a step, and carry out its effects. It decides nothing.

use std::collections::BTreeSet;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use posse_engine::{Effect, Engine, Exit, Input, Note, Now, Run};
use posse_job::retry::Failure;
use posse_job::{Job, Timestamp, compression};
use posse_log::Output;
use posse_protocol::runner::Event;
use posse_protocol::{JobId, Moment, RunnerId};
use posse_runner::{Report, clock, process};
use tokio::sync::{Semaphore, mpsc};

use crate::chores::Chores;
use crate::control::{Notice, Sender};
use crate::notes;
use crate::plan::Plan;
use crate::redis::{Inputs, RedisLines};
use crate::runners::Runners;
use crate::runs::Runs;
use crate::setup::Setup;
use crate::stats::{Gauges, Series, Stats};

/// How often the supervisor hears from a pool that has work, and from one that has none.
const REPORT_BUSY: Duration = Duration::from_millis(200);
const REPORT_IDLE: Duration = Duration::from_millis(500);
const LONGEST_SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const TUNING: Duration = Duration::from_millis(200);
const CONGESTION_RECHECK: Duration = Duration::from_millis(20);

pub(crate) struct Driver {
    pub plan: Arc<Plan>,
    pub setup: Setup,
    pub engine: Engine,
    pub runners: Runners,
    pub redis: RedisLines,
    pub chores: Chores,
    pub runs: Runs,
    pub output: Output,
    pub supervisor: Sender,
    pub inputs: Inputs,
    pub inflaters: Arc<Semaphore>,
    pub watch: Watch,
}

/// What the driver last saw, of the things that it must look at to know.
#[derive(Default)]
pub(crate) struct Watch {
    sample_at: Moment,
    tune_at: Moment,
    report_at: Moment,
    trouble: Option<String>,
    is_congested: bool,
    /// The classes whose locks a warning has been about.
    hidden: BTreeSet<String>,
}

impl Watch {
    fn is_news(&mut self, job: &Job) -> bool {
        self.hidden.len() < 1000 && self.hidden.insert(job.label().0)
    }
}

pub(crate) fn now() -> Now {
    Now { moment: clock::now(), time: Timestamp::now() }
}

impl Driver {
    /// Works until the pool has stopped. An error means that it never became ready.
    pub async fn run(
        mut self,
        first: Input,
        mut inputs: mpsc::UnboundedReceiver<Input>,
        mut reports: mpsc::Receiver<Report>,
    ) -> Result<(), Failure> {
        let (mut timer, mut timer_at) = (pin!(tokio::time::sleep(Duration::ZERO)), Moment::default());
        let mut effects = Vec::new();
        self.engine.step(now(), first, &mut effects);
        loop {
            for effect in effects.drain(..) {
                if let Some(exit) = self.carry_out(effect) {
                    return self.leave(exit).await;
                }
            }
            self.runners.flush();

            let moment = clock::now();
            let wake_at = self.look_round(moment).min(self.engine.wake_at());
            if timer.is_elapsed() || wake_at < timer_at {
                timer_at = wake_at;
                timer.as_mut().reset(tokio::time::Instant::now() + (wake_at - moment));
            }
            let input = tokio::select! {
                Some(input) = inputs.recv() => Some(input),
                Some((runner, events)) = reports.recv() => Some(self.heard(runner, events)),
                () = &mut timer => None,
            };
            let now = now();
            if let Some(input) = input.or((now.moment >= self.engine.wake_at()).then_some(Input::Tick)) {
                self.engine.step(now, input, &mut effects);
            }
        }
    }

    /// An engine keeps the capsules that it was made with, so a runner that has others calls for a new pool.
    fn heard(&self, runner: RunnerId, events: Vec<Event>) -> Input {
        let differs = |event: &Event| matches!(event, Event::Ready(app) if Setup::capsules(&self.plan, app) != self.setup.capsules);
        if events
            .iter()
            .any(|event| matches!(event, Event::Ready(_)) && self.runners.is_shown(runner) && differs(event))
        {
            tracing::info!("the app has other queues or threads now, so pool {} is replaced", self.plan.number);
            self.supervisor.send(&Notice::Outdated);
        }
        Input::Events(runner, events)
    }

    fn carry_out(&mut self, effect: Effect) -> Option<Exit> {
        match effect {
            Effect::Request(request) => self.redis.request(request),
            Effect::Beat(beat) => {
                self.redis.beat(beat, self.runners.resident_bytes() + process::resident_bytes(std::process::id()));
            }
            Effect::Recover { lapsed, has_stray_jobs } => {
                self.redis.recover(lapsed, has_stray_jobs, self.supervisor.clone())
            }

            Effect::Launch(id, kind) => {
                if let Err(error) = self.runners.launch(id, kind) {
                    _ = self
                        .inputs
                        .send(Input::Events(id, vec![Event::Exited(format!("a failure to start: {error}"))]));
                }
            }
            Effect::Task(id, task) => self.runners.with(id, |runner| runner.run(&task)),
            Effect::Order(id, order) => self.runners.with(id, |runner| runner.order(&order)),
            Effect::Sync(id) => self.runners.with(id, |runner| runner.sync()),
            Effect::Kill(id) => self.runners.with(id, |runner| runner.kill()),
            Effect::Inflate(id, job) => self.inflate(id, job),

            Effect::Run(id, run) => {
                if let Run::Traced { backtrace, .. } = &run {
                    self.runs
                        .jid(id)
                        .into_iter()
                        .for_each(|jid| self.supervisor.send(&Notice::Traced(jid, backtrace.clone())));
                }
                self.runs.record(id, run);
            }
            Effect::Relay(event, job) => self.runs.relay(event, job),
            Effect::Note(note) => self.note(&note),

            Effect::Ready => {
                self.chores.start(&self.plan, &self.setup, &self.inputs);
                self.supervisor.send(&Notice::Ready { shutdown_timeout: self.setup.shutdown_timeout });
            }
            Effect::ShutDown(claims) => self.supervisor.send(&Notice::ShutDown(claims)),
            Effect::Quiet => {
                self.chores.stop();
                tracing::info!("pool {} is quiet, and takes no more jobs", self.plan.number);
                self.report();
                self.supervisor.send(&Notice::Quiet);
            }
            Effect::Exit(exit) => return Some(exit),
        }
        None
    }

    fn note(&mut self, note: &Note) {
        if !matches!(note, Note::HiddenFromReaper(job) if !self.watch.is_news(job)) {
            notes::log(note, &self.runners, self.plan.number);
        }
        match note {
            Note::RunnerReady(runner) if self.runners.is_shown(*runner) => {
                self.setup.pid = self.runners.pid(*runner).unwrap_or_default();
                self.redis.describe(|identity| self.setup.info(identity, &self.plan.settings));
            }
            Note::RunnerGone { runner, is_replaced, .. } => {
                self.runners.forget(*runner);
                self.runs.totals.runner_restarts += u64::from(*is_replaced);
            }
            Note::FoundQueues(queues) => {
                self.setup.found_queues.extend(queues.iter().cloned());
                self.redis.describe(|identity| self.setup.info(identity, &self.plan.settings));
            }
            Note::AskedToReload => self.supervisor.send(&Notice::Reload),
            Note::Died { job, queue, .. } => self.runs.count(job, queue, |counts| counts.dead += 1),
            _ => {}
        }
    }

    fn inflate(&self, id: JobId, job: Job) {
        let (inflaters, inputs, limit) = (self.inflaters.clone(), self.inputs.clone(), self.plan.settings.max_job_size);
        let inflate = move || {
            _ = inputs
                .send(Input::Inflated(id, compression::inflate(&job, limit).map_err(|error| Box::new(error.into()))));
        };
        tokio::spawn(async move {
            let _turn = inflaters.acquire().await;
            tokio::task::spawn_blocking(inflate).await
        });
    }

    /// Tells the engine and the supervisor what no event does. Returns when to look again.
    fn look_round(&mut self, now: Moment) -> Moment {
        if now >= self.watch.sample_at {
            let interval = self.plan.settings.memory_limit.map_or(Duration::MAX, |limit| limit.interval);
            self.watch.sample_at = now + interval.clamp(CONGESTION_RECHECK, LONGEST_SAMPLE_INTERVAL);
            self.runners.sample().into_iter().for_each(|(id, sample)| _ = self.inputs.send(Input::Sample(id, sample)));
        }
        if self.plan.settings.concurrency.least().is_none() {
            self.watch.tune_at = Moment::NEVER;
        } else if now >= self.watch.tune_at {
            self.watch.tune_at = now + TUNING;
            self.runners.cpu_times().for_each(|(id, cpu)| _ = self.inputs.send(Input::Computed(id, cpu)));
        }
        let is_congested = self.output.is_congested();
        if mem::replace(&mut self.watch.is_congested, is_congested) != is_congested {
            _ = self.inputs.send(Input::LogCongested(is_congested));
        }
        if now >= self.watch.report_at || self.engine.trouble() != self.watch.trouble {
            self.watch.report_at = now + self.report();
        }
        let next = self.watch.sample_at.min(self.watch.tune_at).min(self.watch.report_at);
        if is_congested { next.min(now + CONGESTION_RECHECK) } else { next }
    }

    /// Tells the supervisor what has happened since it last heard. Returns how soon to do so again.
    fn report(&mut self) -> Duration {
        self.watch.trouble = self.engine.trouble();
        let gauges = Gauges {
            trouble: self.watch.trouble.clone(),
            concurrency: self.engine.threads(),
            running: self.engine.running().map(|(job, queue)| Series::of(job, &queue)).collect(),
            held: self.engine.held().count(),
            runner_bytes: if self.plan.settings.metrics.is_some() { self.runners.resident_bytes() } else { 0 },
        };
        let (totals, counts) = self.runs.take_counts();
        let is_idle = gauges.running.is_empty() && totals.done + totals.failed == 0;
        self.supervisor.send(&Notice::Stats(Stats {
            gauges,
            totals,
            work: std::mem::take(&mut self.runs.work),
            counts,
        }));
        if is_idle { REPORT_IDLE } else { REPORT_BUSY }
    }

    async fn leave(mut self, Exit { failure, last_beat, leaves_jobs }: Exit) -> Result<(), Failure> {
        self.report();
        let is_stranded = match last_beat {
            Some(beat) => !self.redis.sign_off(&beat).await && failure.is_none(),
            None => leaves_jobs,
        };
        if is_stranded {
            tracing::warn!("Redis is away, so any jobs that this pool holds will be recovered when its lease lapses");
        }
        match failure {
            Some(failure) => Err(*failure),
            None => Ok(()),
        }
    }
}
