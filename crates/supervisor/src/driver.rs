//! The loop round the supervisor's core: wait for an event, take a step, and carry out its effects.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use posse_config::Resolved;
use posse_pool::control::Message;
use posse_pool::stats::{Stats, Totals};
use posse_runner::cgroup::Cgroup;
use posse_runner::{clock, process};
use posse_store::Store;
use posse_supervisor_core::{self as core, CallerId, ChildId, Effect, Ending, Input, Note, Supervisor};
use rustix::process::{self as os, Signal, WaitOptions};
use tokio::sync::mpsc;

use crate::bulletin::Bulletin;
use crate::child::Child;
use crate::embedded::Embedded;
use crate::error::Error;
use crate::event::{self, Event, Events};
use crate::metrics::Metrics;
use crate::monitor::Monitor;
use crate::remote::{self, Answer, Caller, Description, Request};
use crate::sinks::Sinks;
use crate::source::{Reload, Source};
use crate::systemd::Systemd;
use crate::{give_back, http, notes};

/// How often the driver looks at what no event tells it of.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Driver {
    core: Supervisor,
    effects: Vec<Effect>,
    events: Events,
    children: BTreeMap<ChildId, Child>,
    callers: BTreeMap<CallerId, Caller>,
    last_caller: CallerId,
    source: Source,
    /// As an absolute path, since a reload may change the working directory.
    pidfile: Option<PathBuf>,
    embedded: Option<Embedded>,
    cgroup: Cgroup,
    metrics: Metrics,
    monitor: Monitor,
    systemd: Systemd,
    bulletin: Bulletin,
    sinks: Sinks,
}

/// Runs the daemon until it has stopped.
pub(crate) async fn run(resolved: Resolved, reload: Reload, sinks: Sinks) -> Result<ExitCode, Error> {
    let (events, mut inbox) = mpsc::unbounded_channel();
    let mut driver = Driver::start(resolved, reload, sinks, events).await?;
    let mut look_at = Instant::now();
    loop {
        if let Some(&Effect::Exit { has_failed }) = driver.effects.last() {
            driver.clean_up().await;
            driver.carry_out_all();
            return Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS });
        }
        driver.carry_out_all();

        let now = Instant::now();
        if now >= look_at {
            look_at = now + LOOK_INTERVAL;
            driver.look_round();
        }
        let tick_at = now + (driver.core.wake_at() - clock::now());
        let others = [driver.systemd.ping(now), driver.embedded.as_mut().and_then(|embedded| embedded.tend(now))];
        let wake_at = others.into_iter().flatten().fold(tick_at.min(look_at), Instant::min);
        match tokio::time::timeout_at(wake_at.into(), inbox.recv()).await {
            Ok(Some(event)) => driver.handle(event),
            _ => driver.step(Input::Tick),
        }
    }
}

impl Driver {
    async fn start(resolved: Resolved, reload: Reload, sinks: Sinks, events: Events) -> Result<Self, Error> {
        let Resolved { mut settings, warnings, config, .. } = resolved;
        event::forward_signals(&events)?;
        // Whatever a job leaves running, however it detaches, then ends up as our child.
        os::set_child_subreaper(Some(os::getpid())).map_err(std::io::Error::from)?;
        let hearer = events.clone();
        if let Err(error) = remote::serve(move |request, caller| _ = hearer.send(Event::Request(request, caller))) {
            tracing::warn!("`posse reload`, `quiet` and `stop` cannot reach this daemon, so use signals: {error}");
        }
        let monitor = Monitor::default();
        http::serve(&settings, &monitor, &events).await?;
        let embedded = match &settings.embedded_redis {
            Some(directory) => Some(Embedded::start(directory, &settings.redis).await.map_err(Error::Embedded)?),
            None => None,
        };
        if let Some(path) = &settings.pidfile {
            fs::write(path, std::process::id().to_string()).map_err(|error| Error::Write(path.clone(), error))?;
        }
        let pidfile = settings.pidfile.as_ref().map(|path| fs::canonicalize(path).unwrap_or_else(|_| path.clone()));
        let source = Source::new(reload, config, sinks.clone());
        let plans = source.plans(&mut settings);
        tracing::info!("Starting cluster with {} processes", plans.len());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut effects = Vec::new();
        Ok(Self {
            core: Supervisor::start(clock::both(), Arc::new(settings), plans, &mut effects),
            effects,
            events,
            children: BTreeMap::new(),
            callers: BTreeMap::new(),
            last_caller: CallerId(0),
            source,
            pidfile,
            embedded,
            cgroup: Cgroup::find(),
            metrics: Metrics::default(),
            monitor,
            systemd: Systemd::from_environment(),
            bulletin: Bulletin::start(),
            sinks,
        })
    }

    fn step(&mut self, input: Input) {
        self.core.step(clock::both(), input, &mut self.effects);
    }

    // ---- From events to inputs

    fn handle(&mut self, event: Event) {
        match event {
            Event::Input(input) => self.step(input),
            Event::Signal(signal) => self.signalled(signal),
            Event::Request(request, caller) => self.requested(request, caller),
            Event::Message(id, message) => self.heard(id, message),
            Event::Read(generation, read) => {
                if let Some(plans) = self.source.finish_reading(generation, read, self.core.settings()) {
                    self.step(Input::Headroom(self.cgroup.headroom()));
                    self.step(Input::Read(generation, plans));
                }
            }
            Event::CleanedUp(id, recovered) => {
                self.metrics.totals.recovered += recovered;
                self.step(Input::CleanedUp(id));
            }
            Event::Scrape(overview, reply) => {
                _ = reply.send(self.metrics.render(&self.core, &self.children, overview.as_deref()));
            }
            Event::Probe(reply) => _ = reply.send(self.core.trouble(clock::now())),
        }
    }

    fn signalled(&mut self, signal: Signal) {
        let request = match signal {
            Signal::CHILD => return self.reap(),
            Signal::USR1 => return self.reopen_logs(),
            Signal::HUP if self.source.terminal.has_closed() => return self.stop_for_terminal(),
            Signal::HUP | Signal::USR2 => core::Request::Reload,
            Signal::TSTP => core::Request::Quiet,
            Signal::TTIN => core::Request::Backtraces,
            _ => core::Request::Stop,
        };
        self.step(Input::Request(request, None));
    }

    fn requested(&mut self, request: Request, caller: Caller) {
        let request = match request {
            Request::Describe => return caller.answer(&Answer::Description(Box::new(self.describe()))),
            Request::Reload => core::Request::Reload,
            Request::Quiet => core::Request::Quiet,
            Request::Drain => core::Request::Drain,
            Request::Stop => core::Request::Stop,
            Request::Signal(signal) => core::Request::Signal(signal),
        };
        self.last_caller.0 += 1;
        self.callers.insert(self.last_caller, caller);
        self.step(Input::Request(request, Some(self.last_caller)));
    }

    fn heard(&mut self, id: ChildId, message: Message) {
        match message {
            Message::Notice(notice) => self.step(Input::Notice(id, notice)),
            Message::Stats(stats) => {
                let Stats { report, gauges, totals, work, counts } = *stats;
                self.monitor.count(&work);
                self.metrics.add(totals, counts, self.core.settings());
                if let Some(child) = self.children.get_mut(&id) {
                    child.gauges = gauges;
                }
                self.step(Input::Report(id, report));
            }
            Message::Traced(jid, frames) => _ = tokio::spawn(self.monitor.clone().keep_backtrace(jid, frames)),
            Message::Recovered(count) => self.metrics.totals.recovered += count,
        }
    }

    fn reap(&mut self) {
        while let Ok(Some((pid, status))) = os::wait(WaitOptions::NOHANG) {
            let (pid, status) = (pid.as_raw_pid() as u32, ExitStatus::from_raw(status.as_raw()));
            if let Some(embedded) = &mut self.embedded {
                embedded.note_exit(pid, status);
            }
            self.children.values_mut().for_each(|child| child.note_exit(pid, status));
        }
    }

    fn reopen_logs(&self) {
        match self.sinks.reopen(&self.core.settings().logs) {
            Ok(()) => tracing::info!("reopened the log files"),
            Err(error) => tracing::error!("the log files stay as they were: {error}"),
        }
    }

    fn stop_for_terminal(&mut self) {
        if !self.core.is_stopping() {
            tracing::info!("the terminal has closed");
            self.send(Input::Request(core::Request::Stop, None));
        }
    }

    /// Tells the core, systemd and Redis what no event does.
    fn look_round(&mut self) {
        if self.source.terminal.has_closed() {
            self.stop_for_terminal();
        }
        self.send(Input::Headroom(self.cgroup.headroom()));
        self.bulletin.post(self.core.redis_for_condition().cloned(), self.core.condition(clock::now()));
        self.monitor.expect_gaps(self.core.reload_progress().is_some());

        let mut status = self.core.summary(clock::now());
        if !self.core.settings().stock_sidekiq {
            let ((running, _), Totals { done, failed, .. }) = (self.core.work(), self.metrics.totals);
            status += &format!("; {running} running, {done} done, {failed} failed");
        }
        if self.core.has_last_reload_failed() {
            status += "; the last reload failed";
        }
        self.systemd.set_status(&status);
    }

    fn describe(&self) -> Description {
        let (running, timeout) = self.core.work();
        Description {
            configs: self.source.configs(),
            given: self.core.settings().redis.clone(),
            redis: self.monitor.redis(),
            work: (running, timeout.as_secs_f64()),
            trouble: self.core.trouble(clock::now()),
            restart: self.core.reload_progress(),
        }
    }

    // ---- From effects to deeds

    fn carry_out_all(&mut self) {
        for effect in std::mem::take(&mut self.effects) {
            self.carry_out(effect);
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Spawn(id, plan) => match Child::spawn(id, &plan, &self.sinks, &self.events) {
                Ok(child) => _ = self.children.insert(id, child),
                Err(error) => {
                    tracing::error!("cannot start pool {}: {error}", plan.number);
                    self.send(Input::Exited(id, Ending::Killed(format!("a failure to start: {error}"))));
                }
            },
            Effect::Tell(id, instruction) => self.with_child(id, |child| child.tell(instruction)),
            Effect::Kill(id) => self.with_child(id, Child::kill),
            Effect::CleanUp(id, registration, ending) => match self.children.remove(&id) {
                Some(child) => {
                    self.spawn(async move { Event::CleanedUp(id, child.clean_up(registration, ending).await) })
                }
                None => self.send(Input::CleanedUp(id)),
            },

            Effect::ReadSettings(generation) => self.source.begin_reading(generation, &self.events),
            Effect::TryRedis(generation, redis) => self.spawn(async move {
                Event::Input(Input::Tried(generation, Store::new(redis).rehearse().await.map(drop)))
            }),
            Effect::Keep(settings) => {
                self.source.keep();
                self.monitor.follow(&settings);
            }
            Effect::GoBack(settings) => self.source.go_back(&settings),
            Effect::UseRedis(redis) => self.monitor.aim(&redis),

            Effect::Systemd(news) => self.systemd.tell(news),
            Effect::Answer(id, answer) => {
                if let Some(caller) = self.callers.remove(&id) {
                    caller.answer(&answer.map_or_else(Answer::Failed, |()| Answer::Done));
                }
            }
            Effect::Note(note) => {
                match note {
                    Note::Restarting => self.metrics.pool_restarts += 1,
                    Note::Started(_) => _ = tokio::spawn(self.monitor.clone().watch()),
                    _ => {}
                }
                notes::log(note, &self.children);
            }

            Effect::GiveBack(time_left) => {
                let settings = self.monitor.settings();
                self.spawn(async move {
                    if let Some(settings) = settings {
                        give_back::run(&settings, Instant::now() + time_left).await;
                    }
                    Event::Input(Input::GaveBack)
                });
            }
            Effect::Exit { .. } => tracing::info!("stopped"),
        }
    }

    /// A child that could not be spawned is not there.
    fn with_child(&self, id: ChildId, act: impl FnOnce(&Child)) {
        if let Some(child) = self.children.get(&id) {
            act(child);
        }
    }

    /// Gives the core an input, after those that are waiting.
    fn send(&self, input: Input) {
        _ = self.events.send(Event::Input(input));
    }

    fn spawn(&self, work: impl Future<Output = Event> + Send + 'static) {
        let events = self.events.clone();
        tokio::spawn(async move { events.send(work.await).is_ok() });
    }

    async fn clean_up(&mut self) {
        self.bulletin.withdraw().await;
        if let Some(embedded) = self.embedded.take() {
            embedded.stop().await;
        }
        process::kill_all(|entry| entry.parent == std::process::id()).await;
        self.reap();
        if let Some(path) = &self.pidfile {
            _ = fs::remove_file(path);
        }
    }
}
