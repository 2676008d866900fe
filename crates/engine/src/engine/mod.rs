//! One step of a pool: hear what has happened, start what can start, and ask Redis to settle and to fetch.

mod fetch;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_job::Job;
use posse_job::retry::Failure;
use posse_protocol::beat::Pulse;
use posse_protocol::exchange::News;
use posse_protocol::runner::{Ending, Event, Kind, Order};
use posse_protocol::{JobId, Moment, RunnerId, StoreError};

use crate::cancelling::Cancelling;
use crate::capacity::{Capacity, Reading};
use crate::config::Config;
use crate::context::Context;
use crate::due::DueJobs;
use crate::effect::{Effect, Exit, Note, Run};
use crate::exchanges::Session;
use crate::exchanges::outcomes::Outcomes;
use crate::fetching::Fetching;
use crate::input::{Command, Input, Now};
use crate::jobs::{Jobs, Stage};
use crate::lease::Lease;
use crate::runners::{Cause, Runners};
use crate::sorting::Sorting;
use crate::stopping::{Phase, Stopping};
use crate::{dispatch, failure, patience, runs, throttling, time_limits};

/// While jobs flow, the clock's work is done this often rather than at every step.
const UPKEEP: Duration = Duration::from_millis(10);
/// A longer gap between steps means that the pool itself was not running.
const ABSENCE: Duration = Duration::from_secs(5);

pub struct Engine {
    config: Config,
    random: Rng,
    last_step: Moment,
    wake_at: Moment,
    pool: Pool,
}

/// The parts, each with its own rules. Only this module brings them together.
struct Pool {
    jobs: Jobs,
    capacity: Capacity,
    fetching: Fetching,
    sorting: Sorting,
    cancelling: Cancelling,
    due: DueJobs,
    runners: Runners,
    session: Session,
    outcomes: Outcomes,
    lease: Lease,
    stopping: Stopping,
    queues: Arc<[QueueName]>,
    /// The runners whose next backtraces somebody has asked to see.
    inspected: BTreeSet<RunnerId>,
}

impl Engine {
    /// What a pool says if its app takes too long to load.
    pub const TOO_SLOW: &str = "the app did not finish loading in time; see --boot-timeout";

    /// [`RunnerId::FIRST`] has been told to start, and is yet to say that it is ready.
    pub fn new(config: Config, now: Now, mut random: Rng) -> Self {
        let runners = Runners::new(&Context::new(now, &config, &mut random, &mut Vec::new(), Moment::NEVER));
        let queues = config.capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue.clone());
        let pool = Pool {
            jobs: Jobs::default(),
            capacity: Capacity::new(&config),
            fetching: Fetching::new(&config),
            sorting: Sorting::default(),
            cancelling: Cancelling::default(),
            due: DueJobs::default(),
            runners,
            session: Session::default(),
            outcomes: Outcomes::default(),
            lease: Lease::default(),
            stopping: Stopping::default(),
            queues: queues.collect::<BTreeSet<_>>().into_iter().collect(),
            inspected: BTreeSet::new(),
        };
        Self { config, random, last_step: now.moment, wake_at: now.moment, pool }
    }

    /// When [`Input::Tick`] is due, unless another input comes first.
    pub fn wake_at(&self) -> Moment {
        self.wake_at
    }

    pub fn step(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        let Self { config, random, last_step, wake_at, pool } = self;
        if pool.stopping.phase() == Phase::Over {
            return;
        }
        if now.moment - std::mem::replace(last_step, now.moment) > ABSENCE {
            pool.runners.forgive(now.moment);
        }
        let is_routine = input.is_routine() && pool.stopping.is_working() && now.moment < *wake_at;
        let latest = if is_routine { (*wake_at).min(now.moment + UPKEEP) } else { Moment::NEVER };
        let first_effect = effects.len();
        let cx = &mut Context::new(now, config, random, effects, latest);

        pool.handle(cx, input);
        pool.sort(cx);
        if pool.stopping.is_working() {
            dispatch::dispatch(cx, &mut pool.jobs, &pool.runners, &pool.capacity);
        }
        if !is_routine {
            pool.tend(cx);
        }
        pool.count_runs(&cx.effects[first_effect..]);
        pool.request(cx, is_routine);
        pool.leave_if_done(cx);
        *wake_at = cx.wake_at;
    }

    /// The jobs that are running, each with its queue.
    pub fn running(&self) -> impl Iterator<Item = (&Job, QueueName)> {
        self.pool.jobs.iter().filter(|held| held.is_running()).map(|held| (&held.job, held.queue()))
    }

    /// Every job that the pool holds, whatever its stage.
    pub fn held(&self) -> impl Iterator<Item = &Job> {
        self.pool.jobs.iter().map(|held| &held.job)
    }

    /// How many threads may have jobs now.
    pub fn threads(&self) -> usize {
        (0..self.config.capsules.len()).map(|capsule| self.pool.capacity.threads(&self.config, capsule)).sum()
    }

    /// Why a pool that should be working cannot.
    pub fn trouble(&self) -> Option<String> {
        self.pool.trouble(&self.config)
    }
}

impl Pool {
    fn trouble(&self, config: &Config) -> Option<String> {
        match self.session.refusal().or(self.lease.denial()).or(self.fetching.refusal(&self.queues)) {
            _ if !self.stopping.is_working() => None,
            Some(refusal) => Some(format!("is refused by Redis: {refusal}")),
            None if !self.runners.is_complete(&config.kinds) => Some("is waiting for a runner".into()),
            None => self.capacity.stall.map(Into::into),
        }
    }

    fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Tick => {}
            Input::Command(command) => self.obey(cx, command),
            Input::Orphaned => {
                cx.note(Note::Orphaned);
                self.stopping.abandon(cx, &mut self.runners);
            }
            Input::Response(Ok(response)) => self.answered(cx, response),
            Input::Response(Err(error)) => {
                self.session.failed(cx, &error);
                self.refused(cx, error);
            }
            Input::News(News::Changed(sources)) => sources.iter().for_each(|source| self.fetching.wake(cx, source)),
            Input::News(News::Unknown) => self.session.look_soon(),
            Input::News(News::Closed) => self.session.closed(),
            Input::Pulse(Ok(pulse)) => self.pulsed(cx, pulse),
            Input::Pulse(Err(error)) => {
                self.lease.failed(cx, &error);
                self.refused(cx, error);
            }
            Input::Recovered => self.lease.recovered(),
            Input::Due => self.due.are_waiting = true,
            Input::Events(runner, events) => {
                if events.iter().any(|event| !matches!(event, Event::Synced(_) | Event::Exited(_))) {
                    self.runners.heard(cx, runner);
                }
                events.into_iter().for_each(|event| self.hear(cx, runner, event));
            }
            Input::Sample(runner, sample) => {
                self.runners.sampled(cx, &self.jobs, runner, sample);
                self.capacity.watch(cx, &self.jobs, &self.runners);
            }
            Input::Computed(runner, cpu) if self.runners.serving(cx.config.kinds[0]) == Some(runner) => {
                // Only Ruby has a lock to queue for.
                let cpu = if cx.config.kinds[0] == Kind::Ruby { cpu } else { Duration::ZERO };
                self.capacity.tune(Reading { runner, at: cx.now, cpu }, &self.jobs);
            }
            Input::Computed(..) => {}
            Input::Inflated(id, inflated) if self.sorting.has(id) => self.inflated_for_key(cx, id, inflated.ok()),
            Input::Inflated(id, inflated) => dispatch::inflated(cx, &mut self.jobs, id, inflated),
            Input::LogCongested(is_congested) => self.capacity.is_log_congested = is_congested,
        }
    }

    fn inflated_for_key(&mut self, cx: &mut Context<'_>, id: JobId, job: Option<Job>) {
        if let Some(held) = self.jobs.get(id) {
            let ruby = self.runners.serving(Kind::Ruby).filter(|_| self.fetching.may_be_throttled(held));
            self.sorting.inflated(cx, held, job, ruby);
        }
    }

    /// All that goes by the clock.
    fn tend(&mut self, cx: &mut Context<'_>) {
        self.fetching.tend(cx);
        time_limits::enforce(cx, &mut self.jobs, &mut self.runners);
        // Each of these two can give the other more to do: a runner that drains, a job that is handed back.
        self.runners.tend(cx, &self.jobs, !self.stopping.is_quiet());
        if patience::tend(cx, &mut self.jobs, &self.runners, self.stopping.is_working()) {
            cx.is_due(cx.now + Duration::from_micros(1));
        }
        self.outcomes.tend(cx, &mut self.jobs);
        if self.stopping.phase() <= Phase::Stopping && !self.stopping.is_forfeit {
            self.lease.note_trouble(cx, self.trouble(cx.config));
            self.lease.tend(cx, &self.jobs, self.stopping.is_quiet());
        }
        let is_connected = self.session.is_resumed() && self.lease.has_beaten();
        if self.stopping.phase() == Phase::Starting && is_connected && self.runners.is_complete(&cx.config.kinds) {
            self.stopping.begin_work();
            cx.emit(Effect::Ready);
        }
    }

    // ---- Run

    fn hear(&mut self, cx: &mut Context<'_>, runner: RunnerId, event: Event) {
        let Self { jobs, runners, .. } = self;
        match event {
            Event::Started(id, thread) => runs::started(cx, jobs, runners, runner, id, thread),
            Event::Ended(ended) => {
                let [took, cpu] = [ended.micros, ended.cpu_micros.unwrap_or(0)].map(Duration::from_micros);
                self.capacity.ran(took, cpu);
                if let (Some(held), Ending::Done) = (jobs.get(ended.id), &ended.ending) {
                    self.capacity.finished(held.capsule, took, cx.now);
                }
                runs::ended(cx, jobs, runner, ended);
            }
            Event::Answered { id, answer } if jobs.on(runner, id).is_some() => {
                failure::answered(cx, jobs, runner, id, &answer);
            }
            Event::Released(id) if jobs.on(runner, id).is_some() => failure::release(cx, jobs, id),
            Event::Prepared { id, changes } => DueJobs::prepared(cx, jobs, runner, id, changes.as_deref()),
            Event::Classified { id, throttle } => {
                jobs.get(id).iter().for_each(|held| self.fetching.learn(&held.job.class(), throttle.is_some()));
                self.sorting.classified(id, throttle);
            }
            Event::Admitted { id, admission } => {
                throttling::answered(
                    cx,
                    (jobs, &mut self.fetching, &mut self.outcomes.accounts),
                    runner,
                    id,
                    admission,
                );
            }
            Event::FoundQueues(queues) => self.add_queues(cx, queues),
            Event::Backtraces(backtraces) => {
                let is_inspected = self.inspected.remove(&runner);
                for (id, backtrace) in backtraces {
                    if let Some(held) = jobs.on(runner, id) {
                        runs::traced(cx, held, backtrace, is_inspected);
                    }
                }
            }
            Event::Logged { id, .. } => {
                let job = id.and_then(|id| jobs.on(runner, id)).map(|held| (held.job.clone(), held.queue()));
                cx.emit(Effect::Relay(event, job));
            }
            Event::Wrote { .. } | Event::Described { .. } | Event::Deduplicated(_) => {
                cx.emit(Effect::Relay(event, None))
            }
            Event::Synced(moment) => patience::take_back(cx, jobs, runners, runner, moment),

            Event::Booted(_) => runners.loaded(runner, cx.now),
            Event::Claims(claims) => runners.claimed(cx, runner, claims),
            Event::Ready(_) => {
                self.lease.is_outdated = true;
                runners.ready(cx, runner);
            }
            Event::Refused(failure) if self.stopping.phase() == Phase::Starting => {
                self.stopping.failure = Some(failure)
            }
            Event::Refused(failure) => runners.refused(cx, runner, failure),
            Event::Pong => runners.pong(runner, cx.now),
            Event::ShutDown => runners.shut_down(runner),
            // A Sidekiq that is quiet and then stopped is started again, and so is a pool.
            Event::Leaving if runners.is_current(runner) && self.stopping.phase() == Phase::Quiet => {
                self.obey(cx, Command::Stop)
            }
            Event::Leaving => runners.signalled(cx, runner),
            Event::Quieted if runners.is_current(runner) => self.obey(cx, Command::Quiet),
            Event::Inspected => self.obey(cx, Command::Backtraces),
            Event::Exited(how) => self.exited(cx, runner, how),
            Event::Answered { .. } | Event::Released(_) | Event::Listed(_) | Event::Quieted => {}
        }
    }

    fn add_queues(&mut self, cx: &mut Context<'_>, mut queues: Vec<QueueName>) {
        queues.retain(|queue| !self.queues.contains(queue));
        if !queues.is_empty() {
            self.fetching.add_queues(&queues);
            self.queues = self.queues.iter().chain(&queues).cloned().collect();
            self.session.look_soon();
            cx.note(Note::FoundQueues(queues));
        }
    }

    fn exited(&mut self, cx: &mut Context<'_>, runner: RunnerId, how: String) {
        let Some(departure) = self.runners.exited(cx, runner, how) else { return };
        let mut crash = None;
        match (&departure.cause, self.stopping.phase()) {
            (Cause::Crash(how), Phase::Starting) => self.give_up(cx, format!("the runner ended with {how}")),
            (_, Phase::Starting) => self.give_up(cx, Engine::TOO_SLOW.into()),
            (Cause::Crash(how), _) => crash = Some(how.clone()),
            _ => {}
        }
        cx.note(Note::RunnerGone { runner, crash, is_replaced: self.stopping.is_working() });
        self.sorting.give_up(cx, &mut self.jobs, &mut self.fetching);
        runs::runner_gone(cx, &mut self.jobs, runner, &departure);
    }

    fn count_runs(&mut self, effects: &[Effect]) {
        for effect in effects {
            if let Effect::Run(_, Run::Ended { failure, .. }) = effect {
                self.lease.count(failure.is_some());
            }
        }
    }

    // ---- Stop

    fn obey(&mut self, cx: &mut Context<'_>, command: Command) {
        let running = self.jobs.iter().filter(|held| held.is_running()).count();
        if command == Command::Stop && running > 0 && self.stopping.phase() < Phase::Stopping {
            cx.note(Note::AwaitingJobs(running, cx.config.shutdown_timeout));
        }
        if command != Command::Backtraces {
            return self.stopping.obey(cx, &mut self.runners, command);
        }
        cx.note(Note::RunningJobs(running));
        self.inspected = self.runners.started().collect();
        self.inspected.iter().for_each(|runner| cx.order(*runner, Order::Backtraces));
    }

    fn pulsed(&mut self, cx: &mut Context<'_>, mut pulse: Pulse) {
        match pulse.signal.take().as_deref() {
            Some("TSTP") => self.obey(cx, Command::Quiet),
            Some("TERM") => self.obey(cx, Command::Stop),
            Some("HUP") => cx.note(Note::AskedToReload),
            Some("TTIN") => self.obey(cx, Command::Backtraces),
            _ => {}
        }
        self.lease.answered(cx, pulse);
    }

    fn refused(&mut self, cx: &mut Context<'_>, error: StoreError) {
        match error {
            StoreError::Revoked if !std::mem::replace(&mut self.stopping.is_forfeit, true) => {
                cx.note(Note::LeaseLost);
                self.stopping.abandon(cx, &mut self.runners);
            }
            StoreError::Refused(cause) if self.stopping.phase() == Phase::Starting => self.give_up(cx, cause),
            _ => {}
        }
    }

    fn give_up(&mut self, cx: &mut Context<'_>, cause: String) {
        self.stopping.failure.get_or_insert_with(|| Box::new(Failure::new("Posse::StartError", cause)));
        self.stopping.abandon(cx, &mut self.runners);
    }

    fn leave_if_done(&mut self, cx: &mut Context<'_>) {
        if self.stopping.phase() < Phase::Retiring {
            return;
        }
        self.stopping.announce_shutdown(cx, &self.runners);
        let has_outcomes = self.jobs.iter().any(|held| !matches!(held.stage(), Stage::Blocked));
        let leaves_jobs = has_outcomes || self.session.has_unanswered_exchange();
        if self.stopping.advance(cx, &self.runners, !leaves_jobs && !self.lease.is_beating()) {
            let is_ours = !self.stopping.is_forfeit;
            cx.emit(Effect::Exit(Exit {
                failure: self.stopping.failure.take(),
                last_beat: (is_ours && !leaves_jobs).then(|| self.lease.beat(&self.jobs, true)),
                leaves_jobs: is_ours && leaves_jobs,
            }));
        }
    }
}
