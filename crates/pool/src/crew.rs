//! A pool's runners: starting them, replacing them, and seeing them out.

use std::time::{Duration, Instant};
use std::{io, sync::Arc};

use posse_runner::process::Backoff;
use posse_runner::{Launcher, Order, Runner, RunnerId};
use posse_store::Identity;

use crate::control::Plan;

/// How long a runner gets for its shutdown and exit hooks.
const EXIT_GRACE: Duration = Duration::from_secs(5);
/// An isolation runner costs a copy of the app, so another is started only while all have been busy this long...
const LANE_PATIENCE: Duration = Duration::from_secs(2);
/// ...up to this many. Each leaves after being idle for [`LANE_IDLE`].
const MAX_LANES: usize = 4;
const LANE_IDLE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Ruby,
    /// Rust workers and commands.
    Native,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Main,
    /// Runs one suspect at a time, so that a crash has one explanation.
    Isolation,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Booting,
    Ready,
    /// It gets no more jobs, and leaves when it has none.
    Draining,
    Exiting,
    Killed,
}

pub(crate) struct Member {
    pub runner: Runner,
    pub kind: Kind,
    pub role: Role,
    pub state: State,
    /// The jobs that hold or await one of its threads.
    pub load: usize,
    /// When its state last changed; for an isolation runner, also when it last took or finished a job.
    pub since: Instant,
    pub has_worked: bool,

    /// How many of its jobs are past their time limits.
    pub overdue: usize,
    /// When it was asked for backtraces that it has yet to give, and when it last gave any.
    pub asked: Option<Instant>,
    pub answered: Instant,
    /// Whether somebody wants the next backtraces of all its jobs logged.
    pub is_inspected: bool,

    /// When its memory was last read, and since when that has been over the soft limit.
    pub weighed: Instant,
    pub heavy_since: Option<Instant>,
    /// When the memory limit cuts its jobs short.
    pub evicted_at: Option<Instant>,
    /// Set if jobs that we cut short should have that counted as a crash.
    pub blame: Option<&'static str>,
}

pub(crate) struct Crew {
    pub members: Vec<Member>,
    launcher: Launcher,
    plan: Arc<Plan>,
    identity: Identity,
    /// The kinds of runner that the pool needs, the first of which gives it its shape.
    kinds: Vec<Kind>,
    /// What a native runner is told.
    settings: posse_config::Settings,
    threads: usize,
    backoff: Backoff,
    next_launch: Instant,
}

impl Member {
    fn new(runner: Runner, kind: Kind, role: Role) -> Self {
        let now = Instant::now();
        Self {
            runner,
            kind,
            role,
            state: State::Booting,
            load: 0,
            since: now,
            has_worked: false,
            overdue: 0,
            asked: None,
            answered: now,
            is_inspected: false,
            weighed: now,
            heavy_since: None,
            evicted_at: None,
            blame: None,
        }
    }
    pub fn enter(&mut self, state: State) {
        (self.state, self.since) = (state, Instant::now());
    }

    /// Gives the runner no more jobs. A replacement is started at once.
    pub fn drain(&mut self) {
        match self.state {
            State::Booting => self.kill(),
            State::Ready => {
                self.runner.order(&Order::Quiet);
                self.enter(State::Draining);
            }
            State::Draining | State::Exiting | State::Killed => {}
        }
    }

    pub fn dismiss(&mut self) {
        if matches!(self.state, State::Ready | State::Draining) {
            self.runner.order(&Order::Exit);
            self.enter(State::Exiting);
        }
    }

    pub fn kill(&mut self) {
        self.runner.kill();
        self.enter(State::Killed);
    }

    fn is_serving(&self, kind: Kind, role: Role) -> bool {
        (self.kind, self.role) == (kind, role) && matches!(self.state, State::Booting | State::Ready)
    }
}

impl Crew {
    pub const TOO_SLOW: &str = "the app did not finish loading in time; see --boot-timeout";

    pub fn new(launcher: Launcher, plan: Arc<Plan>, identity: Identity) -> Self {
        let backoff = Backoff::new(plan.settings.max_backoff);
        let settings = plan.settings.clone();
        let has_native = settings.app.is_none() || settings.workers.values().any(|options| options.is_native());
        let kinds = settings.app.iter().map(|_| Kind::Ruby).chain(has_native.then_some(Kind::Native)).collect();
        Self {
            members: Vec::new(),
            kinds,
            settings,
            launcher,
            plan,
            identity,
            threads: 0,
            backoff,
            next_launch: Instant::now(),
        }
    }

    /// Starts the runner whose settings give the pool its shape. It waits, loaded, for [`start`](Self::start).
    pub async fn launch_first(&mut self) -> io::Result<()> {
        while self.plan.mold.as_ref().is_some_and(|mold| posse_runner::fork::connect(mold).is_err()) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.launch(self.kinds[0], Role::Main)
    }

    pub fn start(&mut self, threads: usize, redis: &posse_config::Redis) {
        self.threads = threads;
        // Jobs in Rust must push to the Redis that the app chose.
        self.settings.shards.insert(self.settings.shard.clone(), redis.clone());
        for id in self.members.iter().map(|member| member.runner.id).collect::<Vec<_>>() {
            self.booted(id);
        }
    }

    pub fn booted(&mut self, id: RunnerId) {
        let threads = self.threads;
        if let Some(member) = self.get(id) {
            member.runner.order(&Order::Start { threads: if member.role == Role::Main { threads } else { 1 } });
        }
    }

    pub fn get(&mut self, id: RunnerId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.runner.id == id)
    }

    pub fn order(&mut self, id: RunnerId, order: &Order) {
        if let Some(member) = self.get(id) {
            member.runner.order(order);
        }
    }

    /// The kind of runner that a job needs.
    pub fn kind_for(&self, job: &posse_job::Job) -> Kind {
        match self.kinds[..] {
            [only] => only,
            _ if self.settings.workers.get(&*job.class()).is_some_and(|options| options.is_native()) => Kind::Native,
            _ => Kind::Ruby,
        }
    }

    /// The runner of this kind that takes ordinary jobs, if it is ready.
    pub fn main(&mut self, kind: Kind) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.is_serving(kind, Role::Main) && member.state == State::Ready)
    }

    /// Whether any ordinary job could be run.
    pub fn is_complete(&self) -> bool {
        self.members.iter().filter(|member| member.role == Role::Main && member.state == State::Ready).count()
            == self.kinds.len()
    }

    pub fn free_lane(&mut self, kind: Kind) -> Option<&mut Member> {
        self.members.iter_mut().find(|m| m.is_serving(kind, Role::Isolation) && m.state == State::Ready && m.load == 0)
    }

    /// The jobs that hold or await a thread in runners of this role. Overdue ones may never end, and do not count.
    pub fn load(&self, role: Role) -> usize {
        self.members
            .iter()
            .filter(|member| member.role == role)
            .map(|member| member.load.saturating_sub(member.overdue))
            .sum()
    }

    /// Notes that one of a runner's threads is free again.
    pub fn release(&mut self, id: RunnerId) {
        if let Some(member) = self.get(id) {
            (member.load, member.has_worked) = (member.load.saturating_sub(1), true);
            if member.role == Role::Isolation && member.state == State::Ready {
                member.since = Instant::now();
            }
        }
    }

    /// Takes a runner that has exited off the books.
    pub fn remove(&mut self, id: RunnerId) -> Option<Member> {
        self.launcher.forget(id);
        let member = self.members.remove(self.members.iter().position(|member| member.runner.id == id)?);
        match (member.state, member.role) {
            (State::Booting, _) => self.next_launch = Instant::now() + self.backoff.next(Duration::ZERO),
            (State::Ready, Role::Main) => self.next_launch = Instant::now() + self.backoff.next(member.since.elapsed()),
            _ => {}
        }
        Some(member)
    }

    /// Moves on the runners that have finished, or have taken too long.
    pub fn tend(&mut self, now: Instant) {
        for member in &mut self.members {
            let age = now.saturating_duration_since(member.since);
            match member.state {
                State::Booting if age > self.plan.settings.boot_timeout => {
                    tracing::error!(pid = member.runner.pid, "{}", Self::TOO_SLOW);
                    member.kill();
                }
                State::Ready if member.role == Role::Isolation && member.load == 0 && age > LANE_IDLE => {
                    member.dismiss()
                }
                State::Draining if member.load == 0 => member.dismiss(),
                State::Exiting if age > EXIT_GRACE => member.kill(),
                _ => {}
            }
        }
    }

    /// Starts the runners that are missing. `suspect` is the kind that the next suspect needs.
    pub fn recruit(&mut self, suspect: Option<Kind>, now: Instant) {
        let serving = |kind, role| self.members.iter().filter(move |member| member.is_serving(kind, role));
        let is_held_up = |lane: &Member| lane.load > 0 && now.saturating_duration_since(lane.since) > LANE_PATIENCE;
        let needs_lane = |kind: &Kind| {
            serving(*kind, Role::Isolation).count() < MAX_LANES && serving(*kind, Role::Isolation).all(is_held_up)
        };
        let mains = self
            .kinds
            .iter()
            .filter(|kind| serving(**kind, Role::Main).next().is_none())
            .map(|kind| (*kind, Role::Main));
        for (kind, role) in
            mains.chain(suspect.filter(needs_lane).map(|kind| (kind, Role::Isolation))).collect::<Vec<_>>()
        {
            if now >= self.next_launch
                && let Err(error) = self.launch(kind, role)
            {
                tracing::error!("cannot start a runner: {error}");
                self.next_launch = now + self.backoff.next(Duration::ZERO);
            }
        }
    }

    pub fn flush(&mut self) {
        self.members.iter_mut().for_each(|member| member.runner.flush());
    }

    fn launch(&mut self, kind: Kind, role: Role) -> io::Result<()> {
        let boot = |app| Order::Boot(self.plan.boot(app, &self.identity));
        let runner = match (self.settings.app.as_ref().filter(|_| kind == Kind::Ruby), &self.plan.mold) {
            (Some(app), Some(mold)) => self.launcher.forked(mold, &boot(app)),
            (Some(app), None) => self.launcher.ruby(app, &boot(app)),
            (None, _) => self.launcher.native(&Order::Native(Box::new(self.settings.clone()))),
        }?;
        self.members.push(Member::new(runner, kind, role));
        Ok(())
    }
}
