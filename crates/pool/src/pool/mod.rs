//! The job loop: fetch → run → settle.
//!
//! One task owns everything here. Each turn handles what has happened, gives waiting jobs to runners, and asks Redis
//! to settle what has finished and to send more. The other files add to [`Pool`] what happens off that path.

mod due;
mod failure;
mod flow;
mod held;
mod limits;
mod reports;
mod stop;
mod suspects;
mod upkeep;
mod wake;

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};
use std::{mem, pin::pin, sync::Arc};

use posse_job::retry::{Failure, Fate};
use posse_job::{Job, Timestamp, compression, crash::Suspect};
use posse_runner::protocol::{Moment, Task};
use posse_runner::{Order, Report, RunnerId};
use posse_store::{Exchange, Identity, JobId, Moved, Place, Set, Source, Store, Taken, Ticket, Traded};
use tokio::sync::{Semaphore, mpsc};

use self::held::{Jobs, Stage};
use self::stop::Phase;
use crate::chores::Chores;
use crate::control::{Plan, Sender};
use crate::crew::{Crew, Kind, Role};
use crate::event::{Event, Events};
use crate::log::{JobLog, Output};
use crate::{gates::Gates, outage::Outage, pace::Pace, queues::Queues, shape::Shape, standby::Standby, stats::Totals};

/// A pool stops fetching while the payloads that it holds add up to this.
const BYTE_BUDGET: usize = 256 << 20;
/// A job that has not started this long after it was fetched is handed back, at the next tick.
const PATIENCE: Duration = Duration::from_millis(90);

/// How a pool's hold on a job ends.
enum Outcome {
    Done,
    Failed(Fate),
    /// To the front of its queue, to run as if it had not been taken.
    HandedBack,
    /// The same, with a crash on its record.
    Crashed(String),
    /// To `dead`, as it came.
    Unreadable,
}

/// What must wait until Redis has stored an exchange.
enum Afterwards {
    Close { runner: RunnerId, id: JobId, mourned: Option<Job> },
    Run(JobId),
}

/// What `start` has made ready.
pub(crate) struct Parts {
    pub plan: Arc<Plan>,
    pub shape: Shape,
    pub identity: Identity,
    pub info: String,
    pub crew: Crew,
    pub store: Store,
    pub outage: Outage,
    pub exchanges: mpsc::UnboundedSender<Exchange>,
    pub supervisor: Sender,
    pub events: Events,
    pub output: Output,
}

pub(crate) struct Pool {
    plan: Arc<Plan>,
    shape: Shape,
    phase: Phase,
    now: Instant,

    queues: Queues,
    gates: Gates,
    pace: Pace,
    standby: Standby,
    could_fetch: bool,
    jobs: Jobs,
    waiting: VecDeque<JobId>,
    suspects: VecDeque<JobId>,
    /// Due jobs that are passing through the app's client middleware.
    due: HashMap<JobId, (RunnerId, Set, Job)>,
    wants_due: bool,
    has_client_middleware: bool,
    inflating: usize,
    inflaters: Arc<Semaphore>,

    /// The next exchange, and what waits for it.
    outbox: (Exchange, Vec<Afterwards>),
    /// When the exchange now under way was sent, and what waits for it.
    in_flight: Option<(Instant, Vec<Afterwards>)>,
    exchanges: mpsc::UnboundedSender<Exchange>,

    crew: Crew,
    chores: Chores,
    log: JobLog,
    /// What the supervisor has yet to hear, and when it last heard.
    totals: Totals,
    reported: Instant,
    supervisor: Sender,
    events: Events,
}

impl Pool {
    pub fn new(parts: Parts) -> Self {
        let Parts { plan, shape, identity, info, crew, store, outage, exchanges, supervisor, events, output } = parts;
        let now = Instant::now();
        let beat = posse_store::Beat { info, concurrency: shape.concurrency, ..Default::default() };
        Self {
            phase: Phase::Starting(None),
            now,
            queues: Queues::new(&shape.queues),
            gates: Gates::new(plan.clone()),
            pace: Pace::new(now),
            standby: Standby::default(),
            could_fetch: false,
            jobs: Jobs::default(),
            waiting: VecDeque::new(),
            suspects: VecDeque::new(),
            due: HashMap::new(),
            wants_due: false,
            has_client_middleware: false,
            inflating: 0,
            inflaters: Arc::new(Semaphore::new(2)),
            outbox: Default::default(),
            in_flight: None,
            exchanges,
            crew,
            chores: Chores::start(store, identity, plan.settings.lease, beat, outage, events.clone()),
            log: JobLog::new(output, plan.clone()),
            totals: Totals::default(),
            reported: now,
            plan,
            shape,
            supervisor,
            events,
        }
    }

    /// Works until the pool has stopped. An error means that it never became ready.
    pub async fn run(
        mut self,
        early: Vec<Event>,
        mut events: mpsc::UnboundedReceiver<Event>,
        mut reports: mpsc::Receiver<Report>,
    ) -> Result<(), Failure> {
        early.into_iter().for_each(|event| self.handle(event));
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        while !self.has_stopped() {
            let (event, report) = tokio::select! {
                event = events.recv() => (event, None),
                report = reports.recv() => (None, report),
                () = &mut timer => (None, None),
            };
            self.now = Instant::now();
            let is_tick = event.is_none() && report.is_none();
            match (event, report) {
                (Some(event), _) => self.handle(event),
                (_, Some((runner, events))) => events.into_iter().for_each(|event| self.hear(runner, event)),
                (None, None) => self.tick(),
            }
            self.advance_stop();
            self.dispatch();
            self.crew.flush();
            self.exchange(is_tick);

            let next_tick = (self.now + self.tick_interval()).into();
            if is_tick || next_tick < timer.deadline() {
                timer.as_mut().reset(next_tick);
            }
        }
        self.leave().await
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Traded(trade) => self.traded(trade.0, trade.1),
            Event::Pushed(sources) => sources.iter().for_each(|source| self.pushed(source)),
            Event::Found(queues) => queues.iter().for_each(|queue| self.queues.wake(queue)),
            Event::Summoned => self.summoned(),
            Event::Controls(controls) => self.obey_controls(*controls),
            Event::Due => self.wants_due = true,
            Event::Recovered(count) => self.totals.recovered += count,
            Event::Inflated(id, inflated) => self.inflated(id, inflated),
            Event::Command(command) => self.obey(command),
            Event::Orphaned => {
                self.abandon("the supervisor is gone, so this pool is stopping its jobs and handing them back")
            }
            Event::Revoked => self.forfeit(),
        }
    }

    // ---- Fetch

    /// Sends the next exchange, if there is anything to settle or any room for jobs.
    fn exchange(&mut self, is_tick: bool) {
        if self.in_flight.is_some() {
            return;
        }
        let (ahead, occupied) = (self.pace.ahead(self.now), self.busy() + self.waiting.len());
        // While the threads have plenty in hand, waiting makes the next batch bigger.
        if !is_tick && self.outbox.1.is_empty() && ahead > 1 && occupied > self.shape.concurrency + ahead / 2 {
            return;
        }
        let may_fetch = self.may_fetch();
        self.outbox.0.summons = mem::replace(&mut self.could_fetch, may_fetch) && !may_fetch;
        if may_fetch {
            self.outbox.0.takes = self.plan_takes((self.shape.concurrency + ahead).saturating_sub(occupied));
            self.outbox.0.budget = BYTE_BUDGET - self.jobs.bytes();
            self.outbox.0.due = self.room_for_due();
        }
        if !self.outbox.0.is_empty() {
            self.outbox.0.awaits_summons = self.standby.awaits_summons();
            self.outbox.0.controls = self.gates.controls().version.clone();
            let (exchange, afterwards) = mem::take(&mut self.outbox);
            self.in_flight = Some((self.now, afterwards));
            _ = self.exchanges.send(exchange);
        }
    }

    fn may_fetch(&mut self) -> bool {
        matches!(self.phase, Phase::Working)
            && self.crew.is_complete()
            && self.jobs.bytes() < BYTE_BUDGET
            && self.suspects.len() < suspects::MAX_WAITING
            && !self.log.is_congested()
    }

    fn busy(&self) -> usize {
        self.crew.load(Role::Main)
    }

    fn traded(&mut self, asked: Exchange, traded: Traded) {
        let Some((sent, afterwards)) = self.in_flight.take() else { return };
        self.pace.exchanged(self.now - sent);
        self.note_what_is_left(&asked, &traded);
        for ((id, put), moved) in asked.puts.into_iter().zip(traded.moved) {
            match (&put.place, moved) {
                (Place::Front(queue) | Place::Back(queue), Moved::Done) => self.queues.wake(queue),
                (Place::Waitlist(list, _), Moved::Done) => self.wake(&Source::Waitlist(list.clone())),
                (_, Moved::Blocked) => self.blocked(id, put),
                _ => {}
            }
        }
        if traded.oversized > 0 {
            tracing::error!(count = traded.oversized, "jobs larger than --max-job-size were moved to dead");
        }
        for waiting in afterwards {
            match waiting {
                Afterwards::Close { runner, id, mourned } => {
                    self.crew.order(runner, &Order::close(id, mourned.as_ref()))
                }
                Afterwards::Run(id) => self.prepare(id, None),
            }
        }
        traded.taken.into_iter().for_each(|taken| self.admit(taken, traded.taken_at));
    }

    /// Puts a job that has been fetched in line.
    fn admit(&mut self, Taken { id, source, payload }: Taken, taken_at: u64) {
        let (queue, waitlist, job) = match (source, payload) {
            (_, Err(unreadable)) => return self.unreadable(id, &unreadable),
            (Source::Due(set), Ok(job)) => return self.pass_through_middleware(id, set, job),
            (Source::Queue(queue), Ok(job)) if self.hold_back(Ticket { taken_at, id }, &queue, &job) => return,
            (Source::Queue(queue), Ok(job)) => (queue, None, job),
            (Source::Waitlist(list), Ok(job)) => (list.queue.clone(), Some(list), job),
        };
        let line = if Suspect::of(&job).is_some() { &mut self.suspects } else { &mut self.waiting };
        line.push_back(id);
        self.jobs.insert(id, queue, waitlist, job, self.now);
    }

    // ---- Run

    /// Gives waiting jobs to the runner, in order, for as long as it can take them.
    fn dispatch(&mut self) {
        if !matches!(self.phase, Phase::Working) {
            return;
        }
        self.try_suspects();
        let clock = Moment::now();
        while let Some(&id) = self.waiting.front() {
            let busy = self.busy();
            let Some(held) = self.jobs.get(id) else { return };
            let Some(member) = self.crew.main(self.crew.kind_for(&held.job)) else { return };
            // A job may queue inside the runner only if the next thread to come free is sure to be one of its own.
            let may_queue = member.load == busy
                && self.inflating == 0
                && held.doom.is_none()
                && !held.unlocks_at_start()
                && !compression::is_compressed(&held.job);
            let start_by = match busy < self.shape.concurrency {
                true => None,
                false if may_queue => Some(clock.after(PATIENCE.saturating_sub(self.now - held.since))),
                false => return,
            };
            member.load += 1;
            held.runner = Some(member.runner.id);
            self.waiting.pop_front();
            if held.unlocks_at_start() { self.unlock_and_run(id) } else { self.prepare(id, start_by) }
        }
    }

    /// Sends a job to the runner that has been chosen for it, inflating it first if need be.
    fn prepare(&mut self, id: JobId, start_by: Option<Moment>) {
        let Some(held) = self.jobs.get(id) else { return };
        if held.doom.is_some() || !compression::is_compressed(&held.job) {
            return self.send(id, None, start_by);
        }
        held.stage = Stage::Preparing;
        self.inflating += 1;
        let (job, limit) = (held.job.clone(), self.plan.settings.max_job_size);
        let (inflaters, events) = (self.inflaters.clone(), self.events.clone());
        tokio::spawn(async move {
            let _turn = inflaters.acquire().await;
            tokio::task::spawn_blocking(move || _ = events.send(Event::Inflated(id, compression::inflate(&job, limit))))
                .await
        });
    }

    fn inflated(&mut self, id: JobId, inflated: Result<Job, compression::InflateError>) {
        self.inflating -= 1;
        match inflated {
            Ok(job) => self.send(id, Some(&job), None),
            Err(error) => {
                self.doom(id, error.into());
                self.send(id, None, None);
            }
        }
    }

    fn send(&mut self, id: JobId, inflated: Option<&Job>, start_by: Option<Moment>) {
        let Some(held) = self.jobs.get(id) else { return };
        let Some(member) = held.runner.and_then(|runner| self.crew.get(runner)) else { return };
        held.stage = Stage::Sent { start_by };
        // Only Ruby has hooks to hear of a failure.
        if held.doom.is_some() && member.kind == Kind::Native {
            member.load -= 1;
            return self.hand_back(id);
        }
        let payload = inflated.unwrap_or(&held.job).as_str();
        match held.doom.as_deref().cloned() {
            None => member.runner.run(&Task { id, queue: &held.queue, payload, start_by }),
            Some(failure) => {
                member.runner.order(&Order::Doom { id, queue: held.queue.clone(), job: payload.into(), failure })
            }
        }
    }

    // ---- Settle

    /// Lets go of a job. Redis hears of it in the next exchange.
    fn settle(&mut self, id: JobId, outcome: Outcome) {
        let Some(held) = self.jobs.remove(id) else { return };
        if let Some(list) = &held.waitlist {
            self.free_slot(list);
            let has_started = held.started_at != Timestamp::default();
            self.outbox.0.refunds.extend((!has_started).then(|| (id, list.clone())));
        }
        if !matches!(outcome, Outcome::HandedBack | Outcome::Crashed(_)) {
            self.outbox.0.unlocks.extend(held.unlock(matches!(outcome, Outcome::Done)));
        }
        let front = || held.waitlist.clone().map_or(Source::Queue(held.queue.clone()), Source::Waitlist).home(id);
        let put = match outcome {
            Outcome::Done | Outcome::Failed(Fate::Discarded { .. }) => return self.outbox.0.done.push(id),
            Outcome::Failed(Fate::Retry { job, at }) => Place::At(Set::Retry, Timestamp::as_secs_f64(at)).with(job),
            Outcome::Failed(Fate::Dead(job)) => Place::Dead.with(job),
            // Redis may have a suspect with its next crash already counted.
            Outcome::HandedBack if Suspect::of(&held.job).is_some() => front().with(held.job),
            Outcome::HandedBack => front().unchanged(),
            Outcome::Crashed(cause) => front().with(posse_job::crash::blame(&held.job, &cause)),
            Outcome::Unreadable => Place::Dead.unchanged(),
        };
        self.outbox.0.puts.push((id, put));
    }
}
