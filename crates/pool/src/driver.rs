//! The loop round the engine: wait for an input, take a step, and carry out its effects. It decides nothing.

use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use posse_engine::{Effect, Engine, Exit, Input, Note, SpareMemory};
use posse_job::retry::Failure;
use posse_log::Output;
use posse_protocol::Moment;
use posse_protocol::plan::Plan;
use posse_protocol::pool::Notice;
use posse_runner::cgroup::Cgroup;
use posse_runner::{Report, clock, process};
use tokio::sync::mpsc;

use crate::control::{Message, Sender};
use crate::notes;
use crate::redis::{self, Inputs};
use crate::runners::Runners;
use crate::services::Services;
use crate::stats::{Gauges, Series, Stats};

/// How often the supervisor hears from a pool that has work, and from one that has none.
const REPORT_BUSY: Duration = Duration::from_millis(200);
const REPORT_IDLE: Duration = Duration::from_millis(500);
const LONGEST_SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const TUNING: Duration = Duration::from_millis(200);
const CONGESTION_RECHECK: Duration = Duration::from_millis(20);

pub(crate) struct Driver {
    plan: Arc<Plan>,
    engine: Engine,
    effects: Vec<Effect>,
    runners: Runners,
    /// `None` until the boot is over.
    services: Option<Services>,
    output: Output,
    supervisor: Sender,
    inputs: Inputs,
    cgroup: Cgroup,
    watch: Watch,
}

/// What the driver last saw, of the things that it must look at to know.
#[derive(Default)]
struct Watch {
    sample_at: Moment,
    tune_at: Moment,
    report_at: Moment,
    trouble: Option<String>,
    is_congested: bool,
    memory: SpareMemory,
}

impl Driver {
    pub fn new(plan: Arc<Plan>, runners: Runners, supervisor: Sender, inputs: Inputs, output: Output) -> Self {
        let (identity, mut effects) = (runners.identity.clone(), Vec::new());
        let engine = Engine::start(plan.clone(), identity, clock::now(), fastrand::Rng::new(), &mut effects);
        let (cgroup, watch) = (Cgroup::find(), Watch::default());
        Self { plan, engine, effects, runners, services: None, output, supervisor, inputs, cgroup, watch }
    }

    /// Works until the pool has stopped. An error means that it never became ready.
    pub async fn run(
        mut self,
        mut inputs: mpsc::UnboundedReceiver<Input>,
        mut reports: mpsc::Receiver<Report>,
    ) -> Result<(), Box<Failure>> {
        let (mut timer, mut timer_at) = (pin!(tokio::time::sleep(Duration::ZERO)), Moment::default());
        let mut effects = mem::take(&mut self.effects);
        loop {
            for effect in effects.drain(..) {
                match effect {
                    Effect::Exit(exit) => return self.leave(exit).await,
                    effect => self.carry_out(effect),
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
                Some((runner, events)) = reports.recv() => Some(Input::Events(runner, events)),
                () = &mut timer => None,
            };
            let now = clock::both();
            if let Some(input) = input.or((now.moment >= self.engine.wake_at()).then_some(Input::Tick)) {
                self.engine.step(now, input, &mut effects);
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Launch(id, kind) => {
                if let Err(events) = self.runners.launch(id, kind) {
                    _ = self.inputs.send(Input::Events(id, events));
                }
            }
            Effect::Task(id, task) => self.runners.with(id, |runner| runner.run(&task)),
            Effect::Order(id, order) => self.runners.with(id, |runner| runner.order(&order)),
            Effect::Sync(id) => self.runners.with(id, |runner| runner.sync()),
            Effect::Kill(id) => self.runners.with(id, |runner| runner.kill()),

            Effect::TryRedis(redis) => redis::try_out(redis, self.plan.number == 0, self.inputs.clone()),
            Effect::Begin(setup) => {
                let (identity, inputs) = (self.runners.identity.clone(), self.inputs.clone());
                let (output, supervisor) = (self.output.clone(), self.supervisor.clone());
                self.services = Some(Services::new(self.plan.clone(), *setup, identity, inputs, output, supervisor));
            }
            Effect::Note(note) => self.note(&note),
            Effect::Notify(notice) => self.notify(notice),
            effect => match (&mut self.services, effect) {
                (Some(services), effect) => services.carry_out(effect, &self.runners),
                (None, Effect::Relay(event, _)) => notes::relay_while_loading(event),
                (None, _) => {}
            },
        }
    }

    fn note(&mut self, note: &Note) {
        if self.services.as_mut().is_none_or(|services| services.is_news(note)) {
            notes::log(note, &self.runners, self.plan.number);
        }
        if let Some(services) = &mut self.services {
            services.note(note, &self.runners);
        }
        match note {
            Note::RunnerReady(runner) if self.runners.is_shown(*runner) => self.weigh_newest_runner(),
            Note::RunnerGone { runner, .. } => self.runners.forget(*runner),
            _ => {}
        }
    }

    fn notify(&mut self, mut notice: Notice) {
        match (&mut notice, &mut self.services) {
            (Notice::Registered(registration), _) => self.runners.use_redis(&registration.redis),
            (Notice::Loaded { busy_ports, .. }, _) => self.runners.excuse_ports(busy_ports.clone()),
            (Notice::Failed(cause) | Notice::Clash(cause), _) => *cause = posse_log::redact(cause).into_owned(),
            (Notice::Ready { .. }, services) => {
                if let Some(services) = services {
                    services.start_chores();
                }
                // A reload may follow at once, and must know what a copy of the app costs.
                self.weigh_newest_runner();
                self.report();
            }
            (Notice::Quiet { .. }, Some(services)) => {
                services.stop_chores();
                tracing::info!("pool {} is quiet, and takes no more jobs", self.plan.number);
                // `posse quiet --drain` goes by the jobs that the pool holds when this notice arrives.
                self.report();
            }
            _ => {}
        }
        self.supervisor.send(&Message::Notice(notice));
    }

    fn weigh_newest_runner(&mut self) {
        let copy_bytes = self.runners.newest_shown().map_or(0, process::private_bytes);
        self.tell_spare_memory(SpareMemory { headroom: self.cgroup.headroom(), copy_bytes });
    }

    fn tell_spare_memory(&mut self, memory: SpareMemory) {
        if mem::replace(&mut self.watch.memory, memory) != memory {
            _ = self.inputs.send(Input::SpareMemory(memory));
        }
    }

    /// Tells the engine and the supervisor what no event does. Returns when to look again.
    fn look_round(&mut self, now: Moment) -> Moment {
        if now >= self.watch.sample_at {
            let interval = self.plan.settings.memory_limit.map_or(Duration::MAX, |limit| limit.interval);
            self.watch.sample_at = now + interval.clamp(CONGESTION_RECHECK, LONGEST_SAMPLE_INTERVAL);
            // This comes first, because a sample may call for a new runner.
            self.tell_spare_memory(SpareMemory { headroom: self.cgroup.headroom(), ..self.watch.memory });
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
        let report = self.engine.report(self.watch.memory.copy_bytes);
        self.watch.trouble = report.trouble.clone();
        let gauges = Gauges {
            concurrency: self.engine.threads(),
            running: self.engine.running().map(|(job, queue)| Series::of(job, &queue)).collect(),
            runner_bytes: if self.plan.settings.metrics.is_some() { self.runners.resident_bytes() } else { 0 },
        };
        let counted = self.services.as_mut().map(Services::take_counts).unwrap_or_default();
        let is_idle = gauges.running.is_empty() && counted.totals.done + counted.totals.failed == 0;
        self.supervisor.send(&Message::Stats(Box::new(Stats { report, gauges, ..counted })));
        if is_idle { REPORT_IDLE } else { REPORT_BUSY }
    }

    async fn leave(mut self, exit: Exit) -> Result<(), Box<Failure>> {
        self.report();
        if let Some(services) = self.services.take() {
            services.sign_off(&exit).await;
        }
        exit.failure.map_or(Ok(()), Err)
    }
}
