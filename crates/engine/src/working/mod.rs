//! One step of a pool: hear what has happened, start what can start, and ask Redis to settle and to fetch.

mod fetch;
#[cfg(test)]
mod rig;
mod run;
mod stop;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_job::Job;
use posse_protocol::exchange::News;
use posse_protocol::hosted::Capsule;
use posse_protocol::pool::Notice;
use posse_protocol::runner::{Event, Kind};
use posse_protocol::{JobId, Moment, Now, RunnerId};

use crate::cancelling::Cancelling;
use crate::capacity::{Capacity, Reading};
use crate::config::Config;
use crate::context::Context;
use crate::due::DueJobs;
use crate::effect::{Effect, Note};
use crate::exchanges::Session;
use crate::exchanges::outcomes::Outcomes;
use crate::fetching::Fetching;
use crate::input::Input;
use crate::jobs::Jobs;
use crate::lease::Lease;
use crate::reporting::Reporting;
use crate::runners::Runners;
use crate::sorting::Sorting;
use crate::stopping::{Phase, Stopping};
use crate::{dispatch, patience, time_limits};

/// While jobs flow, the clock's work is done this often rather than at every step.
const UPKEEP: Duration = Duration::from_millis(10);
/// A longer gap between steps means that the pool itself was not running.
const ABSENCE: Duration = Duration::from_secs(5);

pub(crate) struct Working {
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
    reporting: Reporting,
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

impl Working {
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
            reporting: Reporting::default(),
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

    /// Hears all that came during the boot before it acts on any, because a later input may be a quiet.
    pub fn catch_up(&mut self, now: Now, inputs: Vec<Input>, effects: &mut Vec<Effect>) {
        let cx = &mut Context::new(now, &self.config, &mut self.random, effects, Moment::NEVER);
        for input in inputs {
            self.pool.handle(cx, input);
        }
        self.step(now, Input::Tick, effects);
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

    pub fn capsules(&self) -> &[Capsule] {
        &self.config.capsules
    }

    pub fn kind_of(&self, runner: RunnerId) -> Option<Kind> {
        self.pool.runners.kind_of(runner)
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
            Input::Tick | Input::Start | Input::Tried(_) => {}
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
            Input::SharedQueues(queues) => self.fetching.share(cx, queues),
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
            Input::SpareMemory(memory) => self.runners.measured(memory),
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
        self.due.tend(cx, &mut self.jobs, &self.runners);
        // Each of these two can give the other more to do: a runner that drains, a job that is handed back.
        self.runners.tend(cx, &self.jobs, !self.stopping.is_quiet());
        if patience::tend(cx, &mut self.jobs, &self.runners, self.stopping.is_working()) {
            cx.is_due(cx.now + Duration::from_micros(1));
        }
        self.capacity.tend(cx, &self.jobs, &self.runners);
        self.outcomes.tend(cx, &mut self.jobs);
        self.reporting.tend(cx, &self.runners);
        if self.stopping.phase() <= Phase::Stopping && !self.stopping.is_forfeit {
            self.lease.note_trouble(cx, self.trouble(cx.config));
            self.lease.tend(cx, &self.jobs, self.stopping.is_quiet());
        }
        let is_connected = self.session.is_resumed() && self.lease.has_beaten();
        if self.stopping.phase() == Phase::Starting && is_connected && self.runners.is_complete(&cx.config.kinds) {
            self.stopping.begin_work();
            cx.notify(Notice::Ready { shutdown_timeout: cx.config.shutdown_timeout });
        }
    }
}
