//! A simulated runner: it obeys the protocol as Ruby's does, and its jobs do what their payloads say.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use posse_engine::Sample;
use posse_job::retry::{Answer, Failure, Verdict};
use posse_job::{Changes, Job};
use posse_protocol::runner::{Admission, Ended, Ending, Event, Kind, Order, Task, Throttle};
use posse_protocol::{JobId, Moment};

use crate::hosting::Code;
use crate::ledger::{End, Ledger, PoolId, RunId};
use crate::scenario::{APP_MIB, FORK_MIB, MIB, Scenario};
use crate::stage::Stage;
use crate::work::{Behaviour, THROTTLED, Work, continuation, is_continuation};

/// How a runner came to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Loaded,
    Forked,
    /// It is a mold, which is ready as soon as it has loaded.
    Mold,
}

pub enum Message {
    Task(Task),
    Order(Order),
}

/// How a runner has ended itself, or more.
pub enum Death {
    Exit,
    Crash,
    HostCrash,
}

pub struct Runner {
    pub kind: Kind,
    pub origin: Origin,
    pub code: Code,
    /// Whether the app will find another copy of itself as it loads, and refuse to go on.
    pub meets_twin: bool,
    pub stage: Stage,
    /// When the present stage ends by itself.
    stage_ends: Moment,
    pub inbox: VecDeque<Message>,
    pub outbox: Vec<Event>,
    /// The moment for which it is on the agenda.
    pub wake_at: Moment,
    pub is_stopped: bool,
    pub is_stalled: bool,
    pub is_killed: bool,
    /// Whether it has ended without its pool's asking.
    pub has_crashed: bool,
    /// The most memory that its pool has been told of.
    pub most_bytes: u64,
    hogged_until: Moment,
    leaked: u64,
    line: VecDeque<(Task, Option<Failure>)>,
    threads: BTreeMap<JobId, Thread>,
}

#[derive(Clone)]
struct Thread {
    capsule: usize,
    work: Work,
    began: Moment,
    ends: Moment,
    /// `None` once it has failed and is in its hooks.
    run: Option<RunId>,
    job: Job,
}

/// What a runner needs in order to move.
pub struct Surroundings<'a> {
    pub now: Moment,
    pub pool: PoolId,
    pub scenario: &'a Scenario,
    pub ledger: &'a mut Ledger,
    /// Pushes a job that is due after this long, and says whether Redis took it.
    pub schedule: &'a mut dyn FnMut(Job, Duration) -> bool,
}

impl Runner {
    pub fn new(kind: Kind, origin: Origin, code: Code, loaded_at: Moment) -> Self {
        Self {
            kind,
            origin,
            code,
            meets_twin: false,
            stage: Stage::Loading,
            stage_ends: loaded_at,
            inbox: VecDeque::new(),
            outbox: Vec::new(),
            wake_at: Moment::NEVER,
            is_stopped: false,
            is_stalled: false,
            is_killed: false,
            has_crashed: false,
            most_bytes: 0,
            hogged_until: Moment::default(),
            leaked: 0,
            line: VecDeque::new(),
            threads: BTreeMap::new(),
        }
    }

    pub fn is_working(&self, now: Moment) -> bool {
        self.stage == Stage::Serving && self.can_move(now)
    }

    /// Whether it has bad code that has yet to show itself, or a fault that has yet to end it.
    pub fn is_failing(&self) -> bool {
        self.is_stopped || (self.code != Code::Good && (self.stage < Stage::Serving || self.origin == Origin::Mold))
    }

    /// Whether nothing in it could give its pool a reason to call it unfit.
    pub fn is_untroubled(&self) -> bool {
        let is_endless = |thread: &Thread| thread.ends == Moment::NEVER;
        !self.is_stalled && !self.threads.values().any(is_endless)
    }

    /// The memory that it costs its cgroup.
    pub fn own_bytes(&self) -> u64 {
        match (self.kind, self.origin) {
            (Kind::Native, _) => 0,
            (Kind::Ruby, Origin::Forked) => FORK_MIB * MIB,
            (Kind::Ruby, Origin::Loaded | Origin::Mold) => APP_MIB * MIB,
        }
    }

    pub fn can_move(&self, now: Moment) -> bool {
        !self.is_stopped && !self.is_killed && now >= self.hogged_until
    }

    pub fn has_frozen(&self) -> bool {
        self.is_stopped || self.hogged_until > Moment::default()
    }

    pub fn runs(&self) -> impl Iterator<Item = RunId> {
        self.threads.values().filter_map(|thread| thread.run)
    }

    pub fn run_of(&self, id: JobId) -> Option<RunId> {
        self.threads.get(&id)?.run
    }

    pub fn sample(&mut self, now: Moment) -> Sample {
        let balloons = self.threads.values().filter(|thread| thread.work.behaviour == Behaviour::Balloons);
        let ballooned: f64 = balloons.map(|thread| (now - thread.began).as_secs_f64() * 30.0).sum();
        let resident_bytes = (APP_MIB + self.leaked + ballooned as u64) * MIB;
        self.most_bytes = self.most_bytes.max(resident_bytes);
        Sample { resident_bytes, is_stopped: self.is_stopped }
    }

    /// When it next has something to do by itself.
    pub fn next_moment(&self, now: Moment) -> Moment {
        match self.can_move(now) {
            true => self.threads.values().map(|thread| thread.ends).fold(self.stage_ends, Moment::min),
            false if self.is_stopped || self.is_killed => Moment::NEVER,
            false => self.hogged_until,
        }
    }

    /// Does all that is due.
    pub fn advance(&mut self, at: &mut Surroundings<'_>) -> Option<Death> {
        if !self.can_move(at.now) {
            return None;
        }
        if at.now >= self.stage_ends {
            if let Some(failure) = self.boot_failure() {
                self.outbox.push(Event::Refused(Box::new(failure)));
                return Some(Death::Crash);
            }
            self.end_stage(at.scenario);
        }
        let due = self.threads.iter().filter(|(_, thread)| thread.ends <= at.now).map(|(id, _)| *id);
        for id in Vec::from_iter(due) {
            match self.threads[&id].work.behaviour {
                Behaviour::KillsRunner => return Some(Death::Crash),
                Behaviour::KillsHost => return Some(Death::HostCrash),
                _ => self.finish(at, id),
            }
        }
        while let Some(message) = self.inbox.pop_front() {
            match message {
                Message::Task(task) => self.line.push_back((task, None)),
                Message::Order(Order::Exit) => return Some(Death::Exit),
                Message::Order(order) => self.obey(at, order),
            }
        }
        while !self.is_stalled
            && self.can_move(at.now)
            && let Some((task, failure)) = self.next_in_line(at.scenario)
        {
            self.start(at, task, failure);
        }
        None
    }

    fn next_in_line(&mut self, scenario: &Scenario) -> Option<(Task, Option<Failure>)> {
        let busy = |capsule| self.threads.values().filter(|thread| thread.capsule == capsule).count();
        let has_thread = |task: &Task| busy(task.capsule) < scenario.config.capsules[task.capsule].concurrency;
        self.line.remove(self.line.iter().position(|(task, _)| has_thread(task))?)
    }

    fn boot_failure(&self) -> Option<Failure> {
        match (self.stage, self.code) {
            (Stage::Loading, _) if self.meets_twin => Some(Failure::new("SystemExit", "a server is already running")),
            (Stage::Loading, Code::FailsLoading) => Some(Failure::new("SyntaxError", "a bad deploy")),
            (Stage::Starting, Code::FailsStarting) => Some(Failure::new("RuntimeError", "a bad hook")),
            _ => None,
        }
    }

    fn end_stage(&mut self, scenario: &Scenario) {
        let (stage, event) = match self.stage {
            Stage::Loading if self.origin == Origin::Mold => (Stage::Serving, Event::Ready(Box::default())),
            Stage::Loading => (Stage::Loaded, Event::Booted(scenario.app())),
            Stage::Starting => (Stage::Serving, Event::Ready(scenario.app())),
            _ => (Stage::ShutDown, Event::ShutDown),
        };
        self.stage = stage;
        self.stage_ends = Moment::NEVER;
        if scenario.listens_from.is_some_and(|from| stage >= from) {
            self.outbox.push(Event::Claims(vec!["port 1".into()]));
        }
        self.outbox.push(event);
    }

    fn obey(&mut self, at: &mut Surroundings<'_>, order: Order) {
        match order {
            Order::Start { .. } => {
                self.stage = Stage::Starting;
                self.stage_ends =
                    if self.code == Code::HangsStarting { Moment::NEVER } else { at.now + at.scenario.hooks };
                self.outbox.extend((self.code == Code::QuietsItself).then_some(Event::Quieted));
            }
            Order::Shutdown if self.stage == Stage::Serving && self.kind == Kind::Ruby => {
                self.stage = Stage::ShuttingDown;
                self.stage_ends = at.now + at.scenario.hooks;
            }
            Order::Fail { id, capsule, start_by, queue, job, failure } => {
                let job = Job::parse(job.as_bytes()).unwrap();
                self.line.push_back((Task { id, capsule, queue, job, start_by }, Some(failure)));
            }
            Order::RetryIn { id, .. } | Order::Exhausted { id, .. } => {
                let answer = Box::new(Answer { verdict: Some(Verdict::Seconds(1)), changes: Changes::default() });
                self.outbox.push(Event::Answered { id, answer });
            }
            Order::Close { id, .. } => {
                assert!(self.threads.remove(&id).is_some_and(|thread| thread.run.is_none()), "{id:?} has not failed");
                self.outbox.push(Event::Released(id));
            }
            Order::Prepare { id, .. } => self.outbox.push(Event::Prepared { id, changes: Some(Box::default()) }),
            Order::Abort { id, failure } if self.can_stop(id) => match self.kind {
                Kind::Ruby => self.fail(at, id, failure),
                Kind::Native => self.end(at, id, Ending::Interrupted, End::Failed),
            },
            Order::Interrupt => {
                self.line.clear();
                for id in Vec::from_iter(self.threads.keys().copied().filter(|id| self.can_stop(*id))) {
                    self.end(at, id, Ending::Interrupted, End::CutShort);
                }
            }
            Order::Classify { id, job } => {
                let throttle = |tenant: u8| Throttle { strategy: THROTTLED.into(), key: tenant.to_string() };
                self.outbox.push(Event::Classified { id, throttle: throttled_tenant(&job).map(throttle) });
            }
            Order::Admit { id, job, .. } => {
                let admission = match throttled_tenant(&job).map(|tenant| at.ledger.is_throttled(tenant)) {
                    Some(true) => Admission::Refused { seconds: None, is_for_all: false },
                    Some(false) => Admission::Granted,
                    None => Admission::Needless,
                };
                self.outbox.push(Event::Admitted { id, admission });
            }
            Order::Ping => self.outbox.push(Event::Pong),
            Order::Backtraces => {
                self.outbox.push(Event::Backtraces(self.threads.keys().map(|id| (*id, Vec::new())).collect()));
            }
            _ => {}
        }
    }

    fn can_stop(&self, id: JobId) -> bool {
        self.threads.get(&id).is_some_and(|thread| thread.run.is_some() && thread.work.behaviour != Behaviour::Stubborn)
    }

    fn start(
        &mut self,
        at: &mut Surroundings<'_>,
        Task { id, capsule, job, start_by, .. }: Task,
        failure: Option<Failure>,
    ) {
        if at.now >= start_by {
            return;
        }
        self.outbox.push(Event::Started(id, 0));
        let work = Work::of(&job);
        let ends = match work.behaviour {
            Behaviour::Hangs | Behaviour::Stubborn | Behaviour::Balloons => Moment::NEVER,
            _ => at.now + work.lasts,
        };
        let run = failure.is_none().then(|| at.ledger.start(at.now, at.pool, &job));
        self.threads.insert(id, Thread { capsule, work, began: at.now, ends, run, job });
        match failure {
            Some(failure) => self.fail(at, id, failure),
            None if work.behaviour == Behaviour::Hogs => self.hogged_until = ends,
            None => {}
        }
    }

    fn finish(&mut self, at: &mut Surroundings<'_>, id: JobId) {
        let Thread { work, job, .. } = self.threads[&id].clone();
        let is_first_try = job.raw("retry_count").is_none();
        if let Behaviour::Leaks(mebibytes) = work.behaviour {
            self.leaked += mebibytes;
        }
        if work.behaviour == Behaviour::Fails || (work.behaviour == Behaviour::FailsOnce && is_first_try) {
            self.fail(at, id, Failure::new("Boom", "boom"));
        } else if work.behaviour == Behaviour::Continues && !is_continuation(&job) {
            match (at.schedule)(continuation(&job), work.lasts) {
                true => self.end(at, id, Ending::Continued, End::Continued),
                false => self.fail(at, id, Failure::new("RedisError", "the push failed")),
            }
        } else {
            self.end(at, id, Ending::Done, End::Done);
        }
    }

    /// The thread stays, for the hooks.
    fn fail(&mut self, at: &mut Surroundings<'_>, id: JobId, failure: Failure) {
        let stays = Thread { run: None, ends: Moment::NEVER, ..self.threads[&id].clone() };
        self.end(at, id, Ending::Failed { failure: Box::new(failure), has_hooks: true, changes: None }, End::Failed);
        self.threads.insert(id, stays);
    }

    fn end(&mut self, at: &mut Surroundings<'_>, id: JobId, ending: Ending, end: End) {
        let Thread { began, run, .. } = self.threads.remove(&id).unwrap();
        run.into_iter().for_each(|run| at.ledger.end(at.now, run, end));
        let micros = Duration::as_micros(&(at.now - began)) as u64;
        self.outbox.push(Event::Ended(Ended { id, ending, micros, cpu_micros: None, fields: None }));
    }
}

fn throttled_tenant(payload: &str) -> Option<u8> {
    let job = Job::parse(payload.as_bytes()).unwrap();
    (job.class() == THROTTLED).then(|| Work::of(&job).tenant)
}
