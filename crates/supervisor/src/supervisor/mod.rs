//! The supervisor's loop: keep a pool in every slot, until told to stop.

mod handover;
mod health;
mod notices;
mod requests;
mod roll;
mod slots;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use posse_config::{Resolved, Settings};
use posse_pool::control::Command;
use posse_runner::process;
use rustix::process::{self as os, Signal};
use tokio::sync::mpsc;

use self::slots::Slot;
use crate::child::{Child, STOP_MARGIN};
use crate::embedded::Embedded;
use crate::event::{self, Event, Events};
use crate::metrics::{Health, Metrics};
use crate::monitor::Monitor;
use crate::release::Release;
use crate::remote::{self, Answer, Request};
use crate::sinks::Sinks;
use crate::systemd::Systemd;
use crate::terminal::Terminal;
use crate::{Error, Reload, give_back, http};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Until every pool has been ready. A pool that fails now ends the daemon.
    Starting,
    Running,
    Quiet,
    Stopping {
        has_failed: bool,
        /// The end of the shutdown timeout.
        deadline: Instant,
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
            if let (Phase::Stopping { has_failed, deadline }, true) = (self.phase, self.children.is_empty()) {
                if let Some(settings) = self.monitor.settings().filter(|_| !has_failed) {
                    give_back::run(&settings, deadline).await;
                }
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
            Event::Pinged => {}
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
        let longest = self.children.iter().map(|child| child.shutdown_timeout).max().unwrap_or_default();
        self.systemd.stopping(longest + 2 * STOP_MARGIN);
        self.phase = Phase::Stopping { has_failed, deadline: Instant::now() + longest };
        self.roll = None;
        self.tell_all(Command::Stop);
    }

    fn tell_all(&mut self, command: Command) {
        self.children.iter_mut().for_each(|child| child.tell(command));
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
