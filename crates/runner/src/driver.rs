//! The pool's handle on one runner, and the tasks that write to it and log what it prints.

use std::io::{self, PipeReader};
use std::os::unix::net::UnixStream as StdStream;
use std::path::PathBuf;

use posse_protocol::RunnerId;
use posse_protocol::runner::{Order, Task};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedWriteHalf, pipe};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::frame;
use crate::journal::Journal;
use crate::listener::{Listener, Report, Request};

/// A longer line of the app's output is logged in pieces.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// A running runner. What it is told is sent at [`flush`](Self::flush).
pub struct Runner {
    pub id: RunnerId,
    pub pid: u32,
    unsent: Vec<u8>,
    has_unsent_tasks: bool,
    /// Where its journal is, until it has been told.
    journal: Option<PathBuf>,
    writes: mpsc::UnboundedSender<Vec<u8>>,
    requests: mpsc::UnboundedSender<Request>,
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
        let journal = Journal::create().inspect_err(|error| tracing::debug!("a runner has no journal: {error}")).ok();
        let path = journal.as_ref().map(Journal::path);
        tokio::spawn(Listener::new(id, pid, reader, journal, reports).run(ends.exit, requested, relays));
        Ok(Self { id, pid, unsent, has_unsent_tasks: false, journal: path, writes, requests })
    }

    pub(crate) fn beginning_with(mut self, order: &Order) -> Self {
        self.order(order);
        self.flush();
        self
    }

    pub fn run(&mut self, task: &Task) {
        if let Some(path) = self.journal.take() {
            self.order(&Order::Journal(path));
        }
        frame::put_task(&mut self.unsent, task);
        self.has_unsent_tasks = true;
    }

    pub fn order(&mut self, order: &Order) {
        frame::put_json(&mut self.unsent, order);
    }

    pub fn flush(&mut self) {
        if !self.unsent.is_empty() {
            _ = self.writes.send(std::mem::take(&mut self.unsent));
        }
        if std::mem::take(&mut self.has_unsent_tasks) {
            _ = self.requests.send(Request::Watch);
        }
    }

    /// Asks for an [`Event::Synced`](posse_protocol::runner::Event::Synced), which comes even if the runner is frozen.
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
