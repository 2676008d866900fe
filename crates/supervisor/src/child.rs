//! One pool's process, from its start to the recovery of its jobs.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::time::Duration;
use std::{io, thread};

use posse_pool::control::{self, Receiver, Sender};
use posse_pool::stats::Gauges;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::{Instruction, Registration};
use posse_runner::{process, session};
use posse_store::{Death, Store};
use posse_supervisor_core::{ChildId, Ending, Input};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::event::{Event, Events};
use crate::sinks::Sinks;

/// How long each part of the clean-up may take.
const JANITOR_TIMEOUT: Duration = Duration::from_secs(3);
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(3);
const LOG_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Child {
    pub pid: u32,
    pub title: String,
    /// `None` for the keeper of a mold.
    pub number: Option<usize>,
    pub gauges: Gauges,
    control: Sender,
    /// Tells the listener how the process has ended. It is `None` once it has, since the pid may then be reused.
    exit: Option<oneshot::Sender<Ending>>,
    /// It ends when the pool's janitor has let go of the control socket too.
    listener: JoinHandle<()>,
    relay: thread::JoinHandle<()>,
}

impl Child {
    pub fn spawn(id: ChildId, plan: &Plan, sinks: &Sinks, events: &Events) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let (log, their_log) = io::pipe()?;
        _ = rustix::pipe::fcntl_setpipe_size(&log, 1 << 20);
        let title = plan.title();
        let mut command = process::this_program();
        command.args(["pool", &title]).stdin(OwnedFd::from(theirs)).stdout(their_log);
        if plan.directory.exists() {
            command.current_dir(&plan.directory);
        }
        // Only the supervisor speaks to systemd. Sidekiq would, too, if it saw these.
        for name in [posse_config::Redis::HIDDEN_URL, "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"] {
            command.env_remove(name);
        }
        let pid = process::detach(&mut command, None).spawn()?.id();

        let (control, messages) = control::open(ours)?;
        control.send(plan);
        let (sinks, (exit, exited)) = (sinks.clone(), oneshot::channel());
        Ok(Self {
            pid,
            title,
            number: (plan.role != Role::KeepMold).then_some(plan.number),
            gauges: Gauges::default(),
            control,
            exit: Some(exit),
            relay: thread::Builder::new().name("log".into()).spawn(move || sinks.relay(log))?,
            listener: tokio::spawn(listen(id, messages, exited, events.clone())),
        })
    }

    pub fn tell(&self, instruction: Instruction) {
        self.control.send(&instruction);
    }

    pub fn kill(&self) {
        if self.exit.is_some() {
            process::signal(self.pid, rustix::process::Signal::KILL);
        }
    }

    /// A process with this pid has been reaped.
    pub fn note_exit(&mut self, pid: u32, status: ExitStatus) {
        let Some(exit) = self.exit.take_if(|_| self.pid == pid) else { return };
        _ = exit.send(match status.code() {
            Some(0) => Ending::Success,
            Some(_) => Ending::Failure(process::describe(status)),
            None => Ending::Killed(process::describe(status)),
        });
    }

    /// Waits until all that the pool started is gone, hands back any jobs that it held, and lets its log run dry.
    /// Gives the number of those jobs.
    pub async fn clean_up(self, registration: Option<Box<Registration>>, ending: Ending) -> u64 {
        _ = timeout(JANITOR_TIMEOUT, self.listener).await;
        let recovered = match registration {
            Some(registration) => recover(*registration, &ending).await,
            None => 0,
        };
        _ = timeout(LOG_TIMEOUT, tokio::task::spawn_blocking(|| self.relay.join())).await;
        recovered
    }
}

/// Passes on what the pool says, and then its exit, because the last thing that it says may be why it has exited.
async fn listen(id: ChildId, mut messages: Receiver, mut exited: oneshot::Receiver<Ending>, events: Events) {
    let ending = loop {
        tokio::select! {
            biased;
            message = messages.next() => match message {
                Some(message) => _ = events.send(Event::Message(id, message)),
                None => break exited.await,
            },
            ending = &mut exited => break ending,
        }
    };
    if let Ok(ending) = ending {
        _ = events.send(Event::Input(Input::Exited(id, ending)));
    }
    messages.closed().await;
}

/// Should Redis be away, the pool's lease lapses, and a live pool does this instead.
async fn recover(Registration { identity, redis, dead_limits }: Registration, ending: &Ending) -> u64 {
    // The janitor has seen to this already, unless it was killed too.
    session::end_abandoned(&identity).await;
    let mut store = Store::new(redis);
    store.dead_limits = dead_limits;
    let attempts = async {
        for _ in 0..3 {
            if let Ok(count) = store.recover(&identity, ending.crash().map_or(Death::Orderly, Death::Crash)).await {
                return count;
            }
        }
        0
    };
    timeout(RECOVERY_TIMEOUT, attempts).await.unwrap_or_default()
}
