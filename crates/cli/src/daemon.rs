//! `posse reload`, `posse quiet`, `posse stop` and `posse signal`

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, bail};
use clap::{Args, ValueEnum};
use posse_config::Seconds;
use posse_protocol::runner::AppSignal;
use posse_runner::process;
use posse_supervisor::remote::{self, Answer, Description, Request};

use crate::local::Daemon;
use crate::terminal::remark;

/// Restart this host's daemon pool by pool, with its settings and the app read again, and say whether that worked
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse reload
  posse reload --pidfile tmp/pids/posse.pid --wait 10m")]
pub struct Reload {
    #[command(flatten)]
    target: Target,
}

/// Have this host's daemon take no more jobs, for good
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse quiet
  posse quiet --drain --wait 1h && posse stop")]
pub struct Quiet {
    /// Also wait until its running jobs have ended
    #[arg(long)]
    drain: bool,
    #[command(flatten)]
    target: Target,
}

/// Stop this host's daemon, and wait until it is gone
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse stop
  posse stop --config /etc/posse/mail.rb")]
pub struct Stop {
    #[command(flatten)]
    target: Target,
}

/// Pass a signal to the app in every Ruby runner of this host's daemon, as sidekiq-cluster would
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse signal USR2     # starts or stops GitLab's profiler

An app that has no handler for the signal is left running, and the log says so.")]
pub struct Signal {
    #[arg(ignore_case = true)]
    name: SignalName,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "UPPER")]
enum SignalName {
    Hup,
    Usr1,
    Usr2,
}

#[derive(Args)]
struct Target {
    /// The supervisor's process id [default: $MAINPID, else the only daemon on this host]
    #[arg(long, conflicts_with = "pidfile")]
    pid: Option<u32>,
    /// The file that holds that id
    #[arg(short = 'P', long, value_name = "FILE")]
    pidfile: Option<PathBuf>,
    /// Choose the daemon that has this settings file [default: $POSSE_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Exit 1 after this long; the daemon goes on with what it was asked [default: no limit]
    #[arg(long, value_name = "SECONDS")]
    wait: Option<Seconds>,
}

impl Reload {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        self.target.ask(Request::Reload, "has reloaded")
    }
}

impl Quiet {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        match self.drain {
            true => self.target.ask(Request::Drain, "is quiet, and runs no job"),
            false => self.target.ask(Request::Quiet, "is quiet"),
        }
    }
}

impl Stop {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        self.target.ask(Request::Stop, "has stopped")
    }
}

impl Signal {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let signal = match self.name {
            SignalName::Hup => AppSignal::Hup,
            SignalName::Usr1 => AppSignal::Usr1,
            SignalName::Usr2 => AppSignal::Usr2,
        };
        self.target.ask(Request::Signal(signal), "has passed the signal on; its log says what each runner did with it")
    }
}

impl Target {
    fn ask(&self, request: Request, outcome: &str) -> anyhow::Result<ExitCode> {
        let pid = self.pid()?;
        let started = process::start_time(pid).unwrap_or_default();
        if request == Request::Stop
            && let Some((jobs @ 1.., seconds)) = describe(pid).map(|description| description.work)
        {
            let (jobs, time) = (posse_admin::counted(jobs, "running job"), posse_admin::brief(seconds));
            remark(format_args!("Waiting up to {time} for {jobs}; any that are left go back to their queues."));
        }
        let (waiting, answered) = mpsc::channel();
        if request == Request::Reload {
            thread::spawn(move || follow_restart(pid, &answered));
        }
        let answer = remote::ask(pid, request, self.wait.map(|wait| wait.0));
        drop(waiting);
        match answer {
            Ok(Answer::Failed(cause)) => bail!("{cause}"),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                bail!(
                    "no daemon of this release has the pid {pid}; one that was started before an upgrade takes signals"
                )
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the time is up, and the daemon {pid} is still at it")
            }
            Err(error) => return Err(error).context(format!("the daemon {pid} ended without an answer")),
        }
        // It answers just before it writes out the last of its log.
        let deadline = Instant::now() + Duration::from_secs(10);
        while request == Request::Stop && !process::has_ended(pid, started) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        writeln!(io::stdout(), "The daemon {pid} {outcome}.")?;
        Ok(ExitCode::SUCCESS)
    }

    fn pid(&self) -> anyhow::Result<u32> {
        if let Some(path) = &self.pidfile {
            let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            return text.trim().parse().ok().with_context(|| format!("{} holds no process id", path.display()));
        }
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        if let Some(pid) = self.pid.or_else(|| variable("MAINPID").filter(|_| self.config.is_none())?.parse().ok()) {
            return Ok(pid);
        }
        let (all, config) = (Daemon::all(), self.config.clone().or(variable("POSSE_CONFIG").map(Into::into)));
        if let Some(daemon) = Daemon::choose(&all, config.as_deref()) {
            return Ok(daemon.pid);
        }
        let name = |daemon: &Daemon| match daemon.configs().first() {
            Some(config) => format!("{} ({})", daemon.pid, config.display()),
            None => daemon.pid.to_string(),
        };
        let names = Vec::from_iter(all.iter().map(name)).join(", ");
        match config {
            _ if all.is_empty() => {
                bail!("no daemon runs on this host; one that was started before an upgrade takes signals")
            }
            Some(config) => bail!("no single daemon has {}; pass --pid with one of these: {names}", config.display()),
            None => bail!("it is not clear which daemon is meant; pass --pid with one of these: {names}"),
        }
    }
}

fn describe(pid: u32) -> Option<Box<Description>> {
    Daemon::at(pid)?.description
}

/// Says how far a slow restart has come, until the other end of `answered` is dropped.
fn follow_restart(pid: u32, answered: &mpsc::Receiver<()>) {
    let mut said = String::new();
    while answered.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
        if let Some(progress) = describe(pid).and_then(|description| description.restart)
            && progress != said
        {
            remark(&progress);
            said = progress;
        }
    }
}
