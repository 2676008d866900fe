//! The life of one child: a pool, or the keeper of a mold.

use std::time::Duration;

use posse_config::{Replace, Settings};
use posse_engine::replacement::{Process, Stage};
use posse_protocol::Moment;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::{Command, Instruction, Notice, Registration, Report};

use crate::context::Context;
use crate::effect::{Effect, Note, Obstacle};
use crate::ids::{ChildId, Generation};
use crate::input::Ending;

/// What a pool may need beyond a timeout of its own, to interrupt jobs, run exit hooks and settle.
pub(crate) const MARGIN: Duration = Duration::from_secs(20);
/// A child that has not reported for this long is killed. A longer lease lengthens it.
const FROZEN: Duration = Duration::from_secs(15);
/// A child that has not reported for this long cannot be counted on to work.
pub(crate) const SILENT: Duration = Duration::from_secs(5);
/// How long a killed process has to end, and how long the clean-up after any process may take.
const DYING: Duration = Duration::from_secs(5);
const CLEANING_UP: Duration = Duration::from_secs(15);

/// What a child is there for. A post has one child, apart from those that are being replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Post {
    Pool(usize),
    Mold(Generation),
}

/// In the order in which a child passes through them, though it may skip some.
///
/// A pool keeps its own boot and shutdown timeouts. The deadlines here come later, for a pool that fails to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    /// It loads the app and tries Redis.
    Loading {
        deadline: Moment,
    },
    /// It waits for its predecessors, until the deadlines of their states.
    Loaded,
    /// It fires the start-up hooks.
    Starting {
        deadline: Moment,
    },
    Serving,
    /// It takes no jobs, and keeps its post until an operator has it replaced.
    Quiet,
    /// It fires the shutdown hooks. The deadline applies only if a successor is waiting for those.
    Retiring {
        deadline: Moment,
    },
    /// Its hooks have finished, and its jobs may take as long as they need.
    ShutDown,
    Stopping {
        deadline: Moment,
        has_shut_down: bool,
    },
    Killed {
        deadline: Moment,
    },
    /// Its subprocesses are being ended, and its jobs handed back.
    Exited {
        deadline: Moment,
    },
}

pub(crate) struct Child {
    pub id: ChildId,
    pub post: Post,
    pub plan: Plan,
    state: State,
    pub app: App,
    /// When it was first able to take jobs.
    ready_at: Option<Moment>,
    /// Whether it has been let past the point from which it may hold jobs.
    was_started: bool,
    /// Why it cannot reach Redis.
    outage: Option<String>,
    report: Report,
    reported_at: Option<Moment>,
    pub fault: Option<Fault>,
}

/// What a child has said of its app.
#[derive(Default)]
pub(crate) struct App {
    pub registration: Option<Box<Registration>>,
    pub shutdown_timeout: Duration,
    pub busy_ports: Vec<String>,
    /// Why no other copy can even load beside this one, in words that follow "the app".
    pub exclusivity: Option<String>,
    /// The ports and locks that it has kept past its shutdown hooks.
    pub kept_claims: Vec<String>,
}

/// Why a child has ended, or is about to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    /// It could not start beside its predecessor.
    Clash,
    Failure(String),
}

impl Post {
    pub fn of(plan: &Plan, generation: Generation) -> Self {
        if plan.role == Role::KeepMold { Self::Mold(generation) } else { Self::Pool(plan.number) }
    }
}

/// The words for an app's ports and locks, which follow "the app".
pub(crate) fn having(claims: &[String]) -> String {
    format!("has {}", claims.join(" and "))
}

impl Child {
    pub fn spawn(cx: &mut Context<'_>, id: ChildId, post: Post, plan: Plan) -> Self {
        cx.emit(Effect::Spawn(id, Box::new(plan.clone())));
        // The app may choose another timeout, which the child says when it is ready.
        let shutdown_timeout = plan.settings.shutdown_timeout.unwrap_or(Settings::DEFAULT_TIMEOUT);
        Self {
            id,
            post,
            state: State::Loading { deadline: boot_deadline(cx.now, &plan) },
            plan,
            app: App { shutdown_timeout, ..App::default() },
            ready_at: None,
            was_started: false,
            outage: None,
            report: Report::default(),
            reported_at: None,
            fault: None,
        }
    }

    // ---- What is asked about it

    pub fn state(&self) -> State {
        self.state
    }

    /// Whether it still holds its post.
    pub fn is_current(&self) -> bool {
        self.is_booting() || matches!(self.state, State::Serving | State::Quiet)
    }

    pub fn is_booting(&self) -> bool {
        matches!(self.state, State::Loading { .. } | State::Loaded | State::Starting { .. })
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.state, State::Exited { .. })
    }

    pub fn was_started(&self) -> bool {
        self.was_started
    }

    /// How long it has been able to take jobs.
    pub fn worked(&self, now: Moment) -> Option<Duration> {
        Some(now - self.ready_at?)
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The Redis that it cannot reach, and why.
    pub fn outage(&self) -> Option<(&posse_config::Redis, &str)> {
        Some((&self.app.registration.as_ref()?.redis, self.outage.as_ref()?))
    }

    /// Why it cannot take jobs, in words that follow its name.
    pub fn trouble(&self, now: Moment) -> Option<&str> {
        match self.state {
            State::Serving if self.reported_at.is_some_and(|at| now - at > SILENT) => Some("does not answer"),
            State::Serving => self.report.trouble.as_deref(),
            State::Quiet => Some("is quiet"),
            _ => Some("is down"),
        }
    }

    /// What a replacement needs to know of it. `replace` is the successor's setting.
    pub fn as_process(&self, replace: Replace) -> Process<ChildId> {
        let (stage, has_shut_down) = match self.state {
            State::Loading { .. } => (Stage::Loading, false),
            State::Loaded => (Stage::Loaded, false),
            State::Starting { .. } | State::Serving | State::Quiet => (Stage::Started, false),
            State::Retiring { .. } => (Stage::Retired, false),
            State::ShutDown => (Stage::Retired, true),
            State::Stopping { has_shut_down, .. } => (Stage::Leaving, has_shut_down),
            State::Killed { .. } | State::Exited { .. } => (Stage::Leaving, false),
        };
        let has_claims = !self.app.kept_claims.is_empty() && replace != Replace::Overlap;
        // The supervisor does not know how long jobs have run, so the oldest child is the one to make room.
        Process { id: self.id, stage, has_shut_down, has_claims, is_protected: false, work: None }
    }

    // ---- What it is told

    pub fn start(&mut self, cx: &mut Context<'_>) {
        self.state = State::Starting { deadline: boot_deadline(cx.now, &self.plan) };
        self.was_started = true;
        cx.emit(Effect::Tell(self.id, Instruction::Start));
    }

    pub fn tell(&mut self, cx: &mut Context<'_>, command: Command) {
        let deadline = cx.now + self.app.shutdown_timeout + MARGIN;
        match (command, self.state) {
            (_, State::Killed { .. } | State::Exited { .. }) | (Command::Stop, State::Stopping { .. }) => return,
            (Command::Stop, state) => {
                self.state = State::Stopping { deadline, has_shut_down: state == State::ShutDown }
            }
            (Command::Retire, _) if self.is_current() => self.state = State::Retiring { deadline },
            _ => {}
        }
        cx.emit(Effect::Tell(self.id, Instruction::Command(command)));
    }

    /// Gives its jobs the shutdown timeout, because it is in a successor's way.
    pub fn evict(&mut self, cx: &mut Context<'_>, obstacle: Obstacle) {
        cx.note(Note::Evicting(self.id, obstacle, self.app.shutdown_timeout));
        self.tell(cx, Command::Stop);
    }

    // ---- What happens to it

    pub fn hear(&mut self, cx: &mut Context<'_>, notice: Notice) {
        match notice {
            Notice::Registered(registration) => self.app.registration = Some(registration),
            Notice::Loaded { claims, busy_ports } => {
                self.app.busy_ports = busy_ports;
                self.app.exclusivity = (!claims.is_empty()).then(|| having(&claims));
                if let State::Loading { .. } = self.state {
                    self.state = State::Loaded;
                }
            }
            Notice::Clash(_) => self.fault = Some(Fault::Clash),
            Notice::Failed(cause) => self.fault = Some(Fault::Failure(cause)),
            Notice::Ready { shutdown_timeout } => {
                self.app.shutdown_timeout = shutdown_timeout;
                self.ready_at = Some(cx.now);
                if self.is_booting() {
                    self.state = State::Serving;
                    cx.note(Note::ChildReady(self.id));
                }
            }
            // Its exit will say why it did not start.
            Notice::Quiet { is_leaving: true } if self.is_booting() => {}
            Notice::Quiet { .. } if self.is_current() => self.state = State::Quiet,
            Notice::ShutDown(claims) => self.shut_down(cx.now, claims),
            Notice::Outdated => self.tell(cx, Command::Retire),
            Notice::Outage(cause) => {
                self.outage = cause;
                // The time without Redis was not the app's.
                if let State::Loading { deadline } | State::Starting { deadline } = &mut self.state {
                    *deadline = boot_deadline(cx.now, &self.plan);
                }
            }
            Notice::Quiet { .. } | Notice::RunnerCrashed(_) | Notice::Reload => {}
        }
    }

    pub fn reported(&mut self, now: Moment, report: Report) {
        self.report = report;
        self.reported_at = Some(now);
    }

    /// The supervisor itself was not running for this long, so that part of the silence is not the child's.
    pub fn forgive(&mut self, absence: Duration) {
        self.reported_at = self.reported_at.map(|at| at + absence);
    }

    pub fn exited(&mut self, cx: &mut Context<'_>, ending: Ending) {
        self.state = State::Exited { deadline: cx.now + CLEANING_UP };
        self.outage = None;
        self.report = Report::default();
        cx.emit(Effect::CleanUp(self.id, self.app.registration.clone().filter(|_| self.was_started), ending));
    }

    /// Acts on any deadline that has come. False once the child is to be forgotten.
    pub fn tend(&mut self, cx: &mut Context<'_>, is_awaited: bool) -> bool {
        let patience = FROZEN.max(self.plan.settings.lease);
        match self.state {
            State::Exited { deadline } => return !cx.await_deadline(deadline),
            State::Killed { deadline } if cx.await_deadline(deadline) => {
                cx.note(Note::Unkillable(self.id));
                self.exited(cx, Ending::Killed("SIGKILL".into()));
            }
            State::Killed { .. } => {}
            State::Stopping { deadline, .. } if cx.await_deadline(deadline) => {
                self.kill(cx, "has not stopped in time".into());
            }
            // A start waits for as long as Redis is away, and a reload has a limit of its own for that.
            State::Loading { deadline } | State::Starting { deadline }
                if self.outage.is_none() && cx.await_deadline(deadline) =>
            {
                self.kill(cx, "has not started in time".into());
            }
            State::Retiring { deadline } if is_awaited && cx.await_deadline(deadline) => {
                self.evict(cx, Obstacle::Hooks)
            }
            _ if self.reported_at.is_some_and(|at| cx.await_deadline(at + patience)) => {
                self.kill(cx, format!("has been frozen for {patience:?}"));
            }
            _ => {}
        }
        true
    }

    fn shut_down(&mut self, now: Moment, claims: Vec<String>) {
        self.app.kept_claims = claims;
        self.state = match self.state {
            State::Retiring { .. } => State::ShutDown,
            State::Stopping { deadline, .. } => State::Stopping { deadline, has_shut_down: true },
            // Somebody has told the pool itself to stop, so its successor need not wait for its jobs.
            State::Quiet => State::Stopping { deadline: now + self.app.shutdown_timeout + MARGIN, has_shut_down: true },
            state => state,
        };
    }

    fn kill(&mut self, cx: &mut Context<'_>, fault: String) {
        self.state = State::Killed { deadline: cx.now + DYING };
        self.fault.get_or_insert(Fault::Failure(format!("it {fault}")));
        cx.note(Note::Killing(self.id, fault));
        cx.emit(Effect::Kill(self.id));
    }
}

/// A pool's start-up may take a boot timeout for each of its two kinds of runner.
fn boot_deadline(now: Moment, plan: &Plan) -> Moment {
    now + plan.settings.boot_timeout + plan.settings.boot_timeout + MARGIN
}
