//! A pool that goes as far as being ready, and takes no job. It is for `posse check --boot`.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use posse_config::Redis;
use posse_engine::boot::{Setup, refusal};
use posse_engine::{Effect, Engine, Input};
use posse_job::TimeUnit;
use posse_job::retry::Failure;
use posse_protocol::RunnerId;
use posse_protocol::hosted::Capsule;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::Notice;
use posse_protocol::runner::{Event, Launch, Order};
use posse_runner::{Report, clock};
use posse_store::Store;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::runners::Runners;
use crate::{notes, plan};

/// Shutdown hooks get at least this long, as in a pool.
const LEAST_TIME_TO_END: Duration = Duration::from_secs(5);

/// Its fields are keys of `posse check --boot --json`.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub pool: usize,
    pub sidekiq: Option<String>,
    pub redis: String,
    pub capsules: Vec<Capsule>,
    /// The ports and locks that the app has.
    pub claims: Vec<String>,
    pub due_job_mover: Option<String>,
    pub ignored_patches: Vec<String>,
    pub warnings: Vec<String>,
    /// Whether a daemon or a Sidekiq runs on this host. The app's hooks would disturb its ports and files, so they
    /// were not fired.
    pub has_neighbour: bool,
    /// Whether the app has sidekiq-throttled, whose refused jobs are held back.
    #[serde(skip)]
    pub is_throttled: bool,
}

/// The app stays up until [`end`](Self::end), so that a later pool meets what it has claimed.
pub struct Trial {
    engine: Engine,
    effects: VecDeque<Effect>,
    runners: Runners,
    reports: mpsc::Receiver<Report>,
    /// How long its shutdown hooks may take, if its start-up hooks have fired.
    time_to_end: Option<Duration>,
}

impl Trial {
    /// Loads the mold that the pools' trials need under `--preload`.
    pub async fn preload(plan: Plan) -> Result<Self, Box<Failure>> {
        let mut trial = Self::new(plan)?;
        while !matches!(trial.next_effect().await?, Effect::Notify(Notice::Ready { .. })) {}
        Ok(trial)
    }

    pub async fn begin(mut plan: Plan) -> Result<(Self, Findings), Box<Failure>> {
        plan::settle_password(&mut plan).await;
        let has_app = plan.settings.app.is_some();
        let mut findings = Findings { pool: plan.number, ..Findings::default() };
        let mut trial = Self::new(Plan { role: Role::Work, ..plan })?;
        let setup = loop {
            match trial.next_effect().await? {
                Effect::TryRedis(redis) => {
                    trial
                        .try_redis(&redis, &mut findings)
                        .await
                        .map_err(|error| refusal(format!("{redis}: {error}")))?;
                    trial.step(Input::Tried(Ok(TimeUnit::default())));
                }
                Effect::Notify(Notice::Loaded { .. }) => trial.step(Input::Start),
                Effect::Order(_, Order::Start { threads, .. }) => {
                    let launch = if findings.has_neighbour { Launch::WithoutHooks } else { Launch::Trial };
                    trial.order(&Order::Start { threads, launch });
                }
                Effect::Begin(setup) => break setup,
                _ => {}
            }
        };

        let sidekiq = has_app.then(|| setup.sidekiq_version());
        let Setup { capsules, app, redis, claims, .. } = *setup;
        let queues = capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue);
        Store::new(redis.clone()).check_queues(queues).await.map_err(|error| refusal(format!("{redis}: {error}")))?;
        let shutdown_timeout = app.shutdown_timeout().unwrap_or_default();
        trial.time_to_end = (!findings.has_neighbour).then_some(shutdown_timeout.max(LEAST_TIME_TO_END));
        findings.warnings.extend(app.warnings);
        let findings = Findings {
            sidekiq,
            redis: redis.to_string(),
            capsules,
            claims,
            due_job_mover: app.due_job_mover,
            ignored_patches: app.ignored_patches,
            is_throttled: app.gems.throttled.is_some(),
            ..findings
        };
        Ok((trial, findings))
    }

    /// Lets the app's shutdown hooks undo what its start-up hooks did. The error is a warning that they did not finish.
    pub async fn end(mut self) -> Result<(), String> {
        let Some(limit) = self.time_to_end else { return Ok(()) };
        self.order(&Order::Exit);
        let exit = async {
            while let Some((_, events)) = self.reports.recv().await {
                let has_exited = matches!(events.last(), Some(Event::Exited(_)));
                events.into_iter().for_each(notes::relay_while_loading);
                if has_exited {
                    break;
                }
            }
        };
        timeout(limit, exit)
            .await
            .map_err(|_| format!("the app's shutdown hooks take over {limit:?}, so it would be killed"))
    }

    fn new(plan: Plan) -> Result<Self, Box<Failure>> {
        let runners = File::open("/dev/null").and_then(|tether| Runners::new(&plan, tether.into()));
        let (runners, reports) = runners.map_err(refusal)?;
        let (identity, mut effects) = (runners.identity.clone(), Vec::new());
        let engine = Engine::start(Arc::new(plan), identity, clock::now(), fastrand::Rng::new(), &mut effects);
        Ok(Self { engine, effects: effects.into(), runners, reports, time_to_end: None })
    }

    /// Drives the engine until it has an effect that every trial does not carry out alike.
    async fn next_effect(&mut self) -> Result<Effect, Box<Failure>> {
        loop {
            match self.effects.pop_front() {
                Some(Effect::Launch(id, kind)) => {
                    if let Err(events) = self.runners.launch(id, kind) {
                        self.step(Input::Events(id, events));
                    }
                }
                Some(Effect::Relay(event, _)) => notes::relay_while_loading(event),
                Some(Effect::Exit(exit)) => return Err(exit.failure.unwrap_or_else(|| refusal("the app has ended"))),
                Some(effect) => return Ok(effect),
                None => match timeout(self.engine.wake_at() - clock::now(), self.reports.recv()).await {
                    Ok(Some((runner, events))) => self.step(Input::Events(runner, events)),
                    _ => self.step(Input::Tick),
                },
            }
        }
    }

    fn step(&mut self, input: Input) {
        let mut effects = Vec::new();
        self.engine.step(clock::both(), input, &mut effects);
        self.effects.extend(effects);
    }

    fn order(&mut self, order: &Order) {
        self.runners.with(RunnerId::FIRST, |runner| runner.order(order));
        self.runners.flush();
    }

    async fn try_redis(&self, redis: &Redis, findings: &mut Findings) -> Result<(), posse_store::Error> {
        let mut store = Store::new(redis.clone());
        findings.warnings.extend(store.rehearse().await?.eviction_warning());
        let is_neighbour = |identity: &str| {
            let mut parts = identity.split(':');
            parts.next() == Some(self.runners.identity.hostname())
                && parts.next().is_some_and(|pid| File::open(format!("/proc/{pid}")).is_ok())
        };
        findings.has_neighbour = store.processes().await?.iter().any(|process| is_neighbour(&process.identity));
        Ok(())
    }
}
