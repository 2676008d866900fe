//! The runner for Rust workers and commands: this same binary, speaking the same protocol as Ruby.
//!
//! It is a process of its own so that a worker which spins, leaks or aborts meets the same limits as any other job,
//! and can do nothing to its pool's heartbeat.

mod command;
mod context;
mod cpu_clock;
mod execution;
mod line;
mod shared;
mod wire;
mod worker;

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use posse_protocol::JobId;
use posse_protocol::runner::{Event, Order};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use self::context::{Cancelled, Context};
use self::line::Line;
use self::shared::Shared;
use self::wire::Wire;
pub use self::worker::{Error, Registry, ResourceBoundary, Urgency, Worker};
use crate::frame::{self, Sent};

/// How often waiting jobs are checked on, in case the threads that are awake have all blocked.
const WATCH: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000 };

/// What the threads share.
struct Host {
    registry: &'static Registry,
    runtime: Runtime,
    line: Line,
    shared: Arc<Shared>,
    /// Whether it has had TERM or INT, after which it starts no job.
    is_signalled: AtomicBool,
}

/// Runs this process as a runner of the pool that started it.
pub fn main(registry: &'static Registry) -> io::Result<ExitCode> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let stops = runtime
        .block_on(async { io::Result::Ok([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]) })?;
    execution::trace_panics();
    let shared = Arc::new(Shared::new(Wire::new(socket.try_clone()?)));
    let host = Arc::new(Host { registry, runtime, line: Line::default(), shared, is_signalled: false.into() });
    for stop in stops {
        host.runtime.spawn(host.clone().leave_at(stop));
    }
    host.serve(socket)
}

impl Host {
    fn serve(self: Arc<Self>, mut socket: UnixStream) -> io::Result<ExitCode> {
        let (mut buffer, mut chunk, mut running) = (Vec::new(), vec![0; 256 << 10], Arc::default());
        loop {
            while self.line.wake_if_stalled() && poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&WATCH)) == Ok(0)
            {
            }
            match socket.read(&mut chunk) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(count @ 1..) => buffer.extend_from_slice(&chunk[..count]),
                Ok(0) | Err(_) => std::process::exit(1),
            }
            let (mut tasks, mut orders) = (Vec::new(), Vec::new());
            let sort = |sent: Sent| match sent {
                Sent::Task(task) => tasks.push(task),
                Sent::Order(order) => orders.push(order),
            };
            frame::take_orders(&mut buffer, sort).map_err(io::Error::other)?;
            self.line.add(tasks);
            orders.into_iter().try_for_each(|order| self.obey(order, &mut running))?;
        }
    }

    /// The pool decides when a runner stops, so a signal is only passed on.
    async fn leave_at(self: Arc<Self>, mut stop: Signal) {
        while stop.recv().await.is_some() {
            self.is_signalled.store(true, Ordering::Relaxed);
            self.shared.say(&Event::Leaving);
        }
    }

    /// `running` has the id of each thread's job, or 0.
    fn obey(self: &Arc<Self>, order: Order, running: &mut Arc<[AtomicU64]>) -> io::Result<()> {
        match order {
            Order::Native(settings) => {
                _ = self.shared.settings.set(settings);
                self.shared.say(&Event::Booted(Box::default()));
            }
            Order::Journal(path) => self.shared.wire().open_journal(&path),
            Order::Start { threads, .. } => {
                *running = (0..threads).map(|_| AtomicU64::new(0)).collect();
                for index in 0..threads {
                    let (host, running) = (self.clone(), running.clone());
                    thread::Builder::new()
                        .name(execution::THREAD_NAME.into())
                        .stack_size(8 << 20)
                        .spawn(move || host.work(&running[index]))?;
                }
                self.shared.say(&Event::Ready(Box::default()));
            }
            Order::Backtraces => {
                let ids = running.iter().map(|id| id.load(Ordering::Relaxed)).filter(|id| *id > 0);
                self.shared.say(&Event::Backtraces(ids.map(|id| (JobId(id), Vec::new())).collect()));
            }
            Order::Ping => self.shared.say(&Event::Pong),
            Order::Abort { id, .. } | Order::Cancel { id } => {
                self.shared.wishes.send_modify(|wishes| wishes.overdue.push(id))
            }
            Order::Shutdown => self.shared.wishes.send_modify(|wishes| wishes.is_stopping = true),
            Order::Interrupt => {
                self.shared.wishes.send_modify(|wishes| {
                    wishes.is_stopping = true;
                    wishes.is_interrupting = true;
                });
            }
            Order::Exit => std::process::exit(0),
            // The rest are for Ruby's hooks.
            _ => {}
        }
        Ok(())
    }
}
