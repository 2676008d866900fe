//! The pool's end of one runner: the tasks that write to it, read from it and wait for its death.

use std::io::{self, PipeReader};
use std::{os::unix::net::UnixStream as StdStream, pin::pin, time::Duration};

use posse_protocol::RunnerId;
use posse_protocol::runner::{Event, Order, Task};
use rustix::{buffer::spare_capacity, process::Signal};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf, pipe};
use tokio::{
    net::UnixStream,
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{claims::Claims, clock, frame, process};

/// A longer line of the app's output is logged in pieces.
const MAX_LINE_BYTES: u64 = 1 << 20;
const READ_BYTES: usize = 64 << 10;
/// A runner that has closed its socket and is not gone after this long never will be.
const EXIT_GRACE: Duration = Duration::from_secs(2);

/// A batch of one runner's events, in order.
pub type Report = (RunnerId, Vec<Event>);

/// A running runner. What it is told is sent at [`flush`](Self::flush).
pub struct Runner {
    pub id: RunnerId,
    pub pid: u32,
    unsent: Vec<u8>,
    writes: mpsc::UnboundedSender<Vec<u8>>,
    requests: mpsc::UnboundedSender<Request>,
}

enum Request {
    Sync,
    Kill,
}

/// Our ends of a new runner.
pub(crate) struct Ends<Exit> {
    pub socket: StdStream,
    /// Its standard output and error.
    pub output: [PipeReader; 2],
    /// Waits for the process to end, and says how it did.
    pub exit: Exit,
}

impl Runner {
    pub(crate) fn drive(
        id: RunnerId,
        pid: u32,
        ends: Ends<impl Future<Output = String> + Send + 'static>,
        unsent: Vec<u8>,
        reports: mpsc::Sender<Report>,
    ) -> io::Result<Self> {
        ends.socket.set_nonblocking(true)?;
        let (reader, writer) = UnixStream::from_std(ends.socket)?.into_split();
        let mut relays = JoinSet::new();
        for (stream, output) in ["stdout", "stderr"].into_iter().zip(ends.output) {
            relays.spawn(relay(pid, stream, pipe::Receiver::from_owned_fd(output.into())?));
        }
        let ((writes, to_write), (requests, requested)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        tokio::spawn(write(writer, to_write));
        let listener =
            Listener { id, pid, reader, buffer: Vec::new(), is_open: true, claims: Claims::default(), reports };
        tokio::spawn(listener.run(ends.exit, requested, relays));
        Ok(Self { id, pid, unsent, writes, requests })
    }

    pub(crate) fn beginning_with(mut self, order: &Order) -> Self {
        self.order(order);
        self.flush();
        self
    }

    pub fn run(&mut self, task: &Task) {
        frame::put_task(&mut self.unsent, task);
    }

    pub fn order(&mut self, order: &Order) {
        frame::put_json(&mut self.unsent, order);
    }

    pub fn flush(&mut self) {
        if !self.unsent.is_empty() {
            _ = self.writes.send(std::mem::take(&mut self.unsent));
        }
    }

    /// Asks for an [`Event::Synced`], which comes even if the runner is frozen.
    pub fn sync(&self) {
        _ = self.requests.send(Request::Sync);
    }

    /// Kills the runner and its subprocesses. So does dropping it.
    pub fn kill(&self) {
        _ = self.requests.send(Request::Kill);
    }
}

async fn write(mut socket: OwnedWriteHalf, mut writes: mpsc::UnboundedReceiver<Vec<u8>>) {
    while let Some(bytes) = writes.recv().await
        && socket.write_all(&bytes).await.is_ok()
    {}
}

/// Logs what the app prints, a line at a time and always as text.
async fn relay(pid: u32, stream: &'static str, output: pipe::Receiver) {
    let mut output = BufReader::new(output);
    let (mut line, mut redactor) = (Vec::new(), posse_log::LineRedactor::default());
    while let Ok(1..) = (&mut output).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await {
        if let Some(text) = redactor.redact(&String::from_utf8_lossy(line.trim_ascii_end())) {
            tracing::info!(pid, stream, "{text}");
        }
        line = Vec::new();
    }
}

struct Listener {
    id: RunnerId,
    pid: u32,
    reader: OwnedReadHalf,
    buffer: Vec<u8>,
    is_open: bool,
    claims: Claims,
    reports: mpsc::Sender<Report>,
}

impl Listener {
    async fn run(
        mut self,
        exit: impl Future<Output = String>,
        mut requests: mpsc::UnboundedReceiver<Request>,
        relays: JoinSet<()>,
    ) {
        let mut exit = pin!(exit);
        // It is first polled, and so begins, when the socket has closed.
        let mut grace = pin!(async { sleep(EXIT_GRACE).await });
        let cause = loop {
            self.buffer.reserve(READ_BYTES / 2);
            tokio::select! {
                read = self.reader.read_buf(&mut self.buffer), if self.is_open => {
                    self.is_open = matches!(read, Ok(1..));
                    self.report(None).await;
                }
                request = requests.recv() => match request {
                    Some(Request::Sync) => self.drain(Event::Synced(clock::now())).await,
                    Some(Request::Kill) | None => {
                        process::signal(self.pid, Signal::KILL);
                        break exit.await;
                    }
                },
                () = &mut grace, if !self.is_open => {
                    process::signal(self.pid, Signal::KILL);
                    exit.await;
                    break "a closed socket".into();
                }
                cause = &mut exit => break cause,
            }
        };
        let session = self.pid;
        process::kill_all(|entry| entry.session == session).await;
        // The pipes end now, unless a subprocess left the session and took them along.
        _ = timeout(Duration::from_millis(500), relays.join_all()).await;
        self.drain(Event::Exited(cause)).await;
    }

    /// Reports all that has been written so far, and then `last`. It asks the kernel, as tokio may not know yet.
    async fn drain(&mut self, last: Event) {
        while self.is_open {
            self.buffer.reserve(READ_BYTES);
            let room = self.buffer.capacity() - self.buffer.len();
            if rustix::io::read(self.reader.as_ref(), spare_capacity(&mut self.buffer)) != Ok(room) {
                break;
            }
        }
        self.report(Some(last)).await;
    }

    async fn report(&mut self, last: Option<Event>) {
        let mut events = Vec::new();
        if let Err(error) = frame::take_events(&mut self.buffer, &mut events) {
            tracing::error!(pid = self.pid, "killing the runner: {error}");
            process::signal(self.pid, Signal::KILL);
            (self.is_open, self.buffer) = (false, Vec::new());
        }
        if self.buffer.is_empty() {
            self.buffer.shrink_to(READ_BYTES);
        }
        let is_milestone = |event: &Event| matches!(event, Event::Booted(_) | Event::Ready(_) | Event::ShutDown);
        if let Some(at) = events.iter().position(is_milestone) {
            let claims = match events[at] {
                Event::ShutDown => self.claims.still_held(self.pid),
                _ => self.claims.before_jobs(self.pid),
            };
            events.insert(at, Event::Claims(claims));
        }
        events.extend(last);
        if !events.is_empty() {
            _ = self.reports.send((self.id, events)).await;
        }
    }
}
