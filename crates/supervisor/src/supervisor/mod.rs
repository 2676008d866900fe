//! The supervisor's loop: keep a pool in every slot, until told to stop.

mod handover;
mod health;
mod requests;
mod roll;

use std::process::{ExitCode, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, os::unix::process::ExitStatusExt, path::PathBuf};

use posse_config::{Resolved, Settings};
use posse_engine::Backoff;
use posse_pool::Plan;
use posse_pool::control::{Command, Notice};
use posse_pool::stats::{Gauges, Stats};
use posse_runner::process;
use rustix::process::{self as os, Signal, WaitOptions};
use tokio::sync::mpsc;

use crate::child::{Child, Post, STOP_MARGIN, State};
use crate::event::{self, ChildId, Event, Events};
use crate::remote::{self, Answer, Request};
use crate::{
    Error, Reload,
    embedded::Embedded,
    http,
    metrics::{Health, Metrics},
    monitor::Monitor,
    sinks::Sinks,
    systemd::Systemd,
};
use crate::{release::Release, terminal::Terminal};

/// A place that should always have a pool in it.
struct Slot {
    plan: Plan,
    backoff: Backoff,
    next_start: Instant,
}

impl Slot {
    fn new(plan: Plan) -> Self {
        Self { backoff: Backoff::new(plan.settings.max_backoff), plan, next_start: Instant::now() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Until every pool has been ready. A pool that fails now ends the daemon.
    Starting,
    Running,
    Quiet,
    Stopping {
        has_failed: bool,
    },
}

pub(crate) struct Supervisor {
    settings: Settings,
    phase: Phase,
    slots: Vec<Slot>,
    /// The molds that the slots, and any rolling restart, fork their runners from.
    molds: Vec<Slot>,
    children: Vec<Child>,
    spawned: u64,
    reload: Reload,
    release: Release,
    terminal: Terminal,
    /// As an absolute path, since a restart may change the working directory.
    pidfile: Option<PathBuf>,
    roll: Option<roll::Roll>,
    wants_roll: bool,
    requests: requests::Requests,
    embedded: Option<Embedded>,
    is_redis_away: bool,
    /// When it last looked for pools that are overdue.
    looked: Instant,
    metrics: Metrics,
    monitor: Monitor,
    systemd: Systemd,
    sinks: Sinks,
    events: Events,
    inbox: mpsc::UnboundedReceiver<Event>,
}

impl Supervisor {
    pub async fn start(
        Resolved { mut settings, warnings, config, .. }: Resolved,
        reload: Reload,
        sinks: Sinks,
    ) -> Result<Self, Error> {
        let (events, inbox) = mpsc::unbounded_channel();
        event::forward_signals(&events)?;
        // Whatever a job leaves running, however it detaches, then ends up as our child.
        os::set_child_subreaper(Some(os::getpid())).map_err(std::io::Error::from)?;
        let hearer = events.clone();
        if let Err(error) = remote::serve(move |request, caller| _ = hearer.send(Event::Request(request, caller))) {
            tracing::warn!("`posse reload`, `quiet` and `stop` cannot reach this daemon, so use signals: {error}");
        }
        let monitor = Monitor::default();
        http::serve(&settings, &monitor, &events).await?;
        // Stock Sidekiq never says which Redis the app chose.
        if settings.stock_sidekiq && settings.redis_is_firm {
            monitor.aim(&settings.redis);
        }
        let embedded = match &settings.embedded_redis {
            Some(directory) => Some(Embedded::start(directory, &settings.redis).await.map_err(Error::Embedded)?),
            None => None,
        };
        if let Some(path) = &settings.pidfile {
            fs::write(path, std::process::id().to_string()).map_err(|error| Error::Write(path.clone(), error))?;
        }
        let pidfile = settings.pidfile.as_ref().map(|path| fs::canonicalize(path).unwrap_or_else(|_| path.clone()));
        let (terminal, release) = (Terminal::find(), Release::find());
        release.pin(&mut settings);
        let requests = requests::Requests::new(config.map(|path| release.by_link(&path)));
        let slots: Vec<_> = terminal.plans(&settings).into_iter().map(Slot::new).collect();
        tracing::info!("Starting cluster with {} processes", slots.len());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let (phase, children) = (Phase::Starting, Vec::new());
        Ok(Self {
            settings,
            phase,
            slots,
            children,
            molds: Vec::new(),
            spawned: 0,
            reload,
            release,
            terminal,
            pidfile,
            roll: None,
            wants_roll: false,
            requests,
            embedded,
            is_redis_away: false,
            looked: Instant::now(),
            metrics: Metrics::default(),
            monitor,
            systemd: Systemd::from_environment(),
            sinks,
            events,
            inbox,
        })
    }

    pub async fn run(mut self) -> ExitCode {
        loop {
            if self.terminal.has_closed() && !matches!(self.phase, Phase::Stopping { .. }) {
                tracing::info!("the terminal has closed");
                self.stop(false);
            }
            self.roll_if_asked();
            self.advance_roll();
            self.hand_over();
            self.answer_requests();
            let now = Instant::now();
            let next_deadline = self.reconcile(now);
            if self.systemd.wants_status(now) {
                self.systemd.set_status(&self.status_line(), now);
            }
            let next_deadline = self.systemd.ping(now).map_or(next_deadline, |ping| ping.min(next_deadline));
            if let (Phase::Stopping { has_failed }, true) = (self.phase, self.children.is_empty()) {
                self.clean_up().await;
                self.requests.answer_all(Request::Stop, &Answer::Done);
                return if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS };
            }
            if let Ok(Some(event)) = tokio::time::timeout_at(next_deadline.into(), self.inbox.recv()).await {
                self.handle(event);
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Signal(signal) => self.signalled(signal),
            Event::Request(request, caller) => self.requested(request, caller),
            Event::Notice(id, notice) => self.notified(id, notice),
            Event::Untethered(id) => {
                if let Some(child) = self.children.iter_mut().find(|child| child.id == id) {
                    child.is_tethered = false;
                    child.clean_up(&self.events);
                }
                self.candidate_gone(id);
            }
            Event::CleanedUp(id, recovered) => {
                self.metrics.totals.recovered += recovered;
                self.children.retain(|child| child.id != id);
            }
            Event::Scrape(overview, reply) => {
                let health =
                    Health { is_ready: self.trouble().is_none(), has_reloaded: self.requests.reload_failure.is_none() };
                _ = reply.send(self.metrics.render(&self.settings, &self.children, health, overview.as_deref()));
            }
            Event::Probe(reply) => _ = reply.send(self.trouble()),
        }
    }

    fn signalled(&mut self, signal: Signal) {
        match (signal, self.phase) {
            (Signal::CHILD, _) => self.reap(),
            (Signal::TTIN, _) => self.tell_all(Command::Backtraces),
            (Signal::USR1, _) => match self.sinks.reopen(&self.settings.logs) {
                Ok(()) => tracing::info!("reopened the log files"),
                Err(error) => tracing::error!("the log files stay as they were: {error}"),
            },
            (_, Phase::Stopping { .. }) => {}
            (Signal::TERM | Signal::INT, _) => self.stop(false),
            (Signal::TSTP, _) => {
                if self.abandon_roll().is_some() {
                    tracing::warn!("the restart is given up, because the daemon is going quiet");
                }
                self.phase = Phase::Quiet;
                self.tell_all(Command::Quiet);
            }
            (Signal::HUP | Signal::USR2, Phase::Quiet) => {
                tracing::warn!("the restart is refused, because the daemon is quiet; stop it and start it again");
            }
            (Signal::HUP | Signal::USR2, _) => self.wants_roll = true,
            _ => {}
        }
    }

    fn stop(&mut self, has_failed: bool) {
        tracing::info!("stopping");
        let longest = self.children.iter().map(|child| child.shutdown_timeout).max();
        self.systemd.stopping(longest.unwrap_or_default() + 2 * STOP_MARGIN);
        (self.phase, self.roll) = (Phase::Stopping { has_failed }, None);
        self.tell_all(Command::Stop);
    }

    fn tell_all(&mut self, command: Command) {
        self.children.iter_mut().for_each(|child| child.tell(command));
    }

    fn notified(&mut self, id: ChildId, notice: Notice) {
        let is_candidate = self.is_candidate(id);
        let Some(child) = self.children.iter_mut().find(|child| child.id == id) else { return };
        match notice {
            Notice::Registered(registration) => child.registration = Some(*registration),
            Notice::Loaded { claims, busy_ports } => {
                child.handover.busy_ports = busy_ports;
                child.handover.is_waiting = true;
                child.handover.loaded_with = claims;
            }
            Notice::Failed(cause) => child.failure = Some(cause),
            Notice::Clash(cause) => {
                child.handover.has_clashed = true;
                let post = child.post.clone();
                self.clashed(id, &post, &cause);
            }
            Notice::Ready { shutdown_timeout } => {
                (child.shutdown_timeout, child.ready_since) = (shutdown_timeout, Some(Instant::now()));
                child.registration.iter().for_each(|registration| self.monitor.aim(&registration.redis));
                if child.state == State::Starting {
                    child.state = State::Ready;
                    tracing::info!(pid = child.pid, "pool {} is ready", child.title);
                    match child.post {
                        Post::Pool(_) if is_candidate => self.candidate_ready(),
                        Post::Pool(_) => self.ready(),
                        Post::Mold(_) => {
                            self.roll.iter_mut().for_each(|roll| roll.has_mold |= roll.needs(&child.post));
                        }
                    }
                }
            }
            Notice::ShutDown(claims) => child.handover.shut_down_with = Some(claims),
            Notice::Outdated => child.tell(Command::Retire),
            Notice::Quiet if child.is_serving() => child.state = State::Quiet,
            Notice::Quiet => {}
            Notice::Recovered(count) => self.metrics.totals.recovered += count,
            Notice::Reload => self.signalled(rustix::process::Signal::HUP),
            Notice::Traced(jid, frames) => _ = tokio::spawn(self.monitor.clone().keep_backtrace(jid, frames)),
            Notice::Stats(Stats { gauges, totals, work, counts }) => {
                self.monitor.count(&work);
                child.reported = Some(Instant::now());
                child.gauges = if matches!(child.state, State::Exited(_)) { Gauges::default() } else { gauges };
                self.metrics.add(totals, counts, &self.settings);
            }
            Notice::Outage(cause) if is_candidate && !child.handover.is_waiting && !child.handover.has_been_started => {
                let redis = child.registration.as_ref().map(|registration| registration.redis.clone());
                self.candidate_outage(redis.zip(cause));
            }
            Notice::Outage(cause) => {
                child.outage = cause;
                self.report_outage();
            }
        }
    }

    fn ready(&mut self) {
        if self.phase != Phase::Starting {
            return;
        }
        if self
            .children
            .iter()
            .filter(|child| child.state == State::Ready && matches!(child.post, Post::Pool(_)))
            .count()
            == self.slots.len()
        {
            self.phase = Phase::Running;
            tracing::info!("all pools are ready");
            self.systemd.ready();
            tokio::spawn(self.monitor.clone().watch());
        }
    }

    fn reap(&mut self) {
        while let Ok(Some((pid, status))) = os::wait(WaitOptions::NOHANG) {
            let (pid, status) = (pid.as_raw_pid() as u32, ExitStatus::from_raw(status.as_raw()));
            if let Some(embedded) = &mut self.embedded {
                embedded.note_exit(pid, status);
            }
            self.exited(pid, status);
        }
    }

    fn exited(&mut self, pid: u32, status: ExitStatus) {
        let Some(child) = self.children.iter_mut().find(|c| c.pid == pid && !matches!(c.state, State::Exited(_)))
        else {
            return;
        };
        let (was_serving, post, worked) =
            (child.is_serving(), child.post.clone(), child.ready_since.map(|since| since.elapsed()));
        if !status.success() {
            tracing::error!(pid, "pool {} ended with {}", child.title, process::describe(status));
        } else if !matches!(self.phase, Phase::Stopping { .. }) {
            tracing::info!(pid, "pool {} has stopped", child.title);
        }
        (child.state, child.outage, child.gauges) = (State::Exited(status), None, Gauges::default());
        child.clean_up(&self.events);
        let (id, cause) = (child.id, child.why_not_started());
        if self.is_candidate(id) {
            return self.candidate_gone(id);
        }
        if self.roll.as_ref().is_some_and(|roll| roll.needs(&post)) {
            return self.abort_roll(&cause);
        }
        match self.slots.iter_mut().chain(&mut self.molds).find(|slot| was_serving && Post::of(&slot.plan) == post) {
            Some(_) if self.phase == Phase::Starting && worked.is_none() && status.code() > Some(0) => self.stop(true),
            Some(slot) => {
                slot.next_start = Instant::now() + slot.backoff.next(worked.unwrap_or_default());
                self.metrics.pool_restarts += 1;
            }
            None => {}
        }
    }

    /// Starts what is missing and kills what is overdue. Returns when to look again.
    fn reconcile(&mut self, now: Instant) -> Instant {
        let mut deadlines = vec![now + Duration::from_secs(1)];
        deadlines.extend(self.embedded.as_mut().and_then(|embedded| embedded.tend(now)));
        deadlines.extend(self.kill_overdue(now));
        if matches!(self.phase, Phase::Starting | Phase::Running) {
            self.match_molds();
            let in_roll =
                self.roll.as_ref().filter(|roll| roll.has_begun_on_slot()).map(|roll| Post::Pool(roll.number));
            let is_vacant = |slot: &&mut Slot| {
                let post = Post::of(&slot.plan);
                in_roll.as_ref() != Some(&post)
                    && !self.children.iter().any(|child| child.is_serving() && child.post == post)
            };
            let mut due = Vec::new();
            for slot in self.molds.iter_mut().chain(&mut self.slots).filter(is_vacant) {
                if now >= slot.next_start {
                    // In case it cannot even be spawned.
                    slot.next_start = now + Duration::from_secs(1);
                    due.push(slot.plan.clone());
                }
                deadlines.push(slot.next_start);
            }
            due.iter().for_each(|plan| _ = self.spawn(plan));
        }
        deadlines.into_iter().min().unwrap_or(now)
    }

    /// Keeps a slot for each mold that some plan names, and no others.
    fn match_molds(&mut self) {
        let mut plans: Vec<_> =
            self.slots.iter().map(|slot| &slot.plan).chain(self.roll.iter().flat_map(|roll| &roll.plans)).collect();
        // The app sizes its connection pools as it loads, so it loads as the pool with the most threads.
        plans.sort_by_key(|plan| std::cmp::Reverse(plan.concurrency()));
        self.molds.retain(|mold| plans.iter().any(|plan| plan.mold == mold.plan.mold));
        for plan in plans.into_iter().filter(|plan| plan.mold.is_some()) {
            if !self.molds.iter().any(|mold| mold.plan.mold == plan.mold) {
                self.molds.push(Slot::new(Plan { keeps_mold: true, ..plan.clone() }));
            }
        }
        for child in self.children.iter_mut().filter(|child| child.is_serving() && matches!(child.post, Post::Mold(_)))
        {
            if !self.molds.iter().any(|mold| Post::of(&mold.plan) == child.post) {
                child.tell(Command::Stop);
            }
        }
    }

    fn spawn(&mut self, plan: &Plan) -> Option<ChildId> {
        self.spawned += 1;
        let id = ChildId(self.spawned);
        let child = Child::spawn(id, &self.with_predecessors(plan), &self.sinks, &self.events);
        self.children
            .push(child.inspect_err(|error| tracing::error!("cannot start pool {}: {error}", plan.number)).ok()?);
        Some(id)
    }

    async fn clean_up(&mut self) {
        if let Some(embedded) = self.embedded.take() {
            embedded.stop().await;
        }
        process::kill_all(|entry| entry.parent == std::process::id()).await;
        self.reap();
        if let Some(path) = &self.pidfile {
            _ = fs::remove_file(path);
        }
        tracing::info!("stopped");
    }
}
