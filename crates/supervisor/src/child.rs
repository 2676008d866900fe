//! One pool's process, from its start to the recovery of its jobs.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::time::{Duration, Instant};
use std::{io, thread};

use posse_pool::Plan;
use posse_pool::control::{self, Command, Instruction, Registration, Sender};
use posse_pool::stats::Gauges;
use posse_runner::process;
use posse_store::{Death, Store};

use crate::event::{ChildId, Event, Events};
use crate::sinks::Sinks;

/// What a pool may need beyond its shutdown timeout, to interrupt jobs, run exit hooks and settle.
pub(crate) const STOP_MARGIN: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Starting,
    Ready,
    Quiet,
    /// It has been told to exit, and is killed at the deadline if there is one.
    Leaving(Option<Instant>),
    Exited(ExitStatus),
}

/// What a child is there for. Except during a rolling restart, one child serves each post.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Post {
    Pool(usize),
    /// The mold with this name.
    Mold(String),
}

/// What a pool has said that bears on its place in the line of pools at its post.
#[derive(Default)]
pub(crate) struct Handover {
    /// Whether its app has loaded, and waits for the older pools.
    pub is_waiting: bool,
    pub has_been_started: bool,
    /// The ports and locks that its app took as it loaded, and those that it kept after its shutdown hooks.
    pub loaded_with: Vec<String>,
    pub shut_down_with: Option<Vec<String>>,
    pub busy_ports: Vec<String>,
    /// Why it could not start beside an older pool, if that is why it has left.
    pub clash: Option<String>,
}

impl Post {
    pub fn of(plan: &Plan) -> Self {
        plan.mold.clone().filter(|_| plan.keeps_mold).map_or(Self::Pool(plan.number), Self::Mold)
    }
}

pub(crate) struct Child {
    pub id: ChildId,
    pub pid: u32,
    pub post: Post,
    pub title: String,
    pub state: State,
    pub handover: Handover,
    pub ready_since: Option<Instant>,
    pub shutdown_timeout: Duration,
    pub registration: Option<Registration>,
    /// Why it cannot reach Redis.
    pub outage: Option<String>,
    /// Why it could not start.
    pub failure: Option<String>,
    pub gauges: Gauges,
    pub is_tethered: bool,
    pub is_killed: bool,
    /// When it last reported. Only a pool that works jobs does, twice a second.
    pub reported: Option<Instant>,
    control: Sender,
    relay: Option<thread::JoinHandle<()>>,
}

impl Child {
    pub fn spawn(id: ChildId, plan: &Plan, sinks: &Sinks, events: &Events) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let (log, their_log) = io::pipe()?;
        _ = rustix::pipe::fcntl_setpipe_size(&log, 1 << 20);
        let title = crate::title(plan);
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

        let (control, mut notices) = control::open(ours)?;
        control.send(plan);
        let (sinks, events) = (sinks.clone(), events.clone());
        tokio::spawn(async move {
            while let Some(notice) = notices.next().await {
                _ = events.send(Event::Notice(id, notice));
            }
            _ = events.send(Event::Untethered(id));
        });
        Ok(Self {
            id,
            pid,
            post: Post::of(plan),
            title,
            state: State::Starting,
            handover: Handover::default(),
            ready_since: None,
            shutdown_timeout: Duration::ZERO,
            registration: None,
            outage: None,
            failure: None,
            gauges: Gauges::default(),
            is_tethered: true,
            is_killed: false,
            reported: None,
            control,
            relay: Some(thread::Builder::new().name("log".into()).spawn(move || sinks.relay(log))?),
        })
    }

    /// Whether it is still the pool of its group.
    pub fn is_serving(&self) -> bool {
        matches!(self.state, State::Starting | State::Ready | State::Quiet)
    }

    pub fn silence(&self, now: Instant) -> Duration {
        self.reported.map_or(Duration::ZERO, |reported| now.saturating_duration_since(reported))
    }

    /// Whether it and all that it started have ended.
    pub fn is_gone(&self) -> bool {
        matches!(self.state, State::Exited(_)) && !self.is_tethered
    }

    pub fn why_not_started(&self) -> String {
        let cause = self.failure.as_ref().map(|cause| format!(": {cause}"));
        format!("the new pool did not start{}", cause.unwrap_or_default())
    }

    /// Lets its app fire the start-up hooks.
    pub fn start(&mut self) {
        self.handover.is_waiting = false;
        self.handover.has_been_started = true;
        self.control.send(&Instruction::Start);
    }

    pub fn tell(&mut self, command: Command) {
        self.control.send(&Instruction::Command(command));
        self.state = match (command, self.state) {
            (_, State::Exited(_) | State::Leaving(Some(_))) => return,
            (Command::Stop, _) => State::Leaving(Some(Instant::now() + self.shutdown_timeout + STOP_MARGIN)),
            (Command::Retire, _) => State::Leaving(None),
            (Command::Quiet | Command::Backtraces, _) => return,
        };
    }

    /// Once the pool has exited and is untethered: hands back any jobs that it held, and lets its log run dry.
    pub fn clean_up(&mut self, events: &Events) {
        let (State::Exited(status), false) = (self.state, self.is_tethered) else { return };
        let Some(relay) = self.relay.take() else { return };
        let (id, registration, events) = (self.id, self.registration.take(), events.clone());
        tokio::spawn(async move {
            let recovery = async { Some(recover(registration?, status).await) };
            let recovered = tokio::time::timeout(Duration::from_secs(3), recovery).await.ok().flatten();
            _ = tokio::time::timeout(Duration::from_secs(5), tokio::task::spawn_blocking(|| relay.join())).await;
            _ = events.send(Event::CleanedUp(id, recovered.unwrap_or_default()));
        });
    }
}

/// Should Redis be away, the pool's lease lapses, and a live pool does this instead.
async fn recover(Registration { identity, redis, dead_limits }: Registration, status: ExitStatus) -> u64 {
    let mut store = Store::new(redis);
    store.dead_limits = dead_limits;
    let cause = process::describe(status);
    let death = if status.success() { Death::Orderly } else { Death::Crash(&cause) };
    for _ in 0..3 {
        if let Ok(count) = store.recover(&identity, death).await {
            return count;
        }
    }
    0
}
