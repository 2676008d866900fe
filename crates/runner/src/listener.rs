//! The task that hears one runner, on its socket and in its journal, and waits for its death.

use std::pin::{Pin, pin};
use std::time::Duration;

use posse_protocol::RunnerId;
use posse_protocol::runner::Event;
use rustix::buffer::spare_capacity;
use rustix::process::Signal;
use tokio::io::AsyncReadExt;
use tokio::net::unix::OwnedReadHalf;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep, timeout};

use crate::claims::Claims;
use crate::journal::Journal;
use crate::{clock, frame, process, session};

const READ_BYTES: usize = 64 << 10;
/// A runner that has closed its socket and is not gone after this long never will be.
const EXIT_GRACE: Duration = Duration::from_secs(2);
/// How long a runner may use its journal without a word, after it was given jobs or last seen to use it.
const PROMISE: Duration = Duration::from_millis(2);
/// Ruby has no memory fence, so the journal is read this much later than promised.
const SETTLING: Duration = Duration::from_micros(200);

/// A batch of one runner's events, in order.
pub type Report = (RunnerId, Vec<Event>);

pub(crate) enum Request {
    /// It has been given jobs.
    Watch,
    Sync,
    Kill,
}

pub(crate) struct Listener {
    id: RunnerId,
    pid: u32,
    reader: OwnedReadHalf,
    buffer: Vec<u8>,
    journal: Option<Journal>,
    /// Whether the runner has been promised that its journal will be read.
    has_promised: bool,
    is_open: bool,
    claims: Claims,
    reports: mpsc::Sender<Report>,
}

impl Listener {
    pub fn new(
        id: RunnerId,
        pid: u32,
        reader: OwnedReadHalf,
        journal: Option<Journal>,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        let (buffer, claims) = Default::default();
        Self { id, pid, reader, buffer, journal, has_promised: false, is_open: true, claims, reports }
    }

    pub async fn run(
        mut self,
        exit: impl Future<Output = String>,
        mut requests: mpsc::UnboundedReceiver<Request>,
        relays: JoinSet<()>,
    ) {
        let mut exit = pin!(exit);
        // It is first polled, and so begins, when the socket has closed.
        let mut grace = pin!(async { sleep(EXIT_GRACE).await });
        let mut look = pin!(sleep(Duration::ZERO));
        let cause = loop {
            self.buffer.reserve(READ_BYTES / 2);
            tokio::select! {
                read = self.reader.read_buf(&mut self.buffer), if self.is_open => {
                    self.is_open = matches!(read, Ok(1..));
                    let position = self.journal.as_ref().map(Journal::position);
                    self.report(0, None).await;
                    if self.journal.as_ref().map(Journal::position) > position {
                        self.make_promise(look.as_mut());
                    }
                }
                () = &mut look, if self.has_promised => {
                    self.has_promised = false;
                    if self.journal.as_ref().is_some_and(|journal| journal.end() > journal.position()) {
                        self.make_promise(look.as_mut());
                        self.drain(None).await;
                    }
                }
                request = requests.recv() => match request {
                    Some(Request::Watch) => self.make_promise(look.as_mut()),
                    Some(Request::Sync) => self.drain(Some(Event::Synced(clock::now()))).await,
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
        session::end(self.pid).await;
        // The pipes end now, unless a subprocess left the session and took them along.
        _ = timeout(Duration::from_millis(500), relays.join_all()).await;
        self.drain(Some(Event::Exited(cause))).await;
    }

    /// A promise is never put off, or a steady flow of jobs would keep the journal from being read.
    fn make_promise(&mut self, look: Pin<&mut Sleep>) {
        if let (Some(journal), false) = (&self.journal, self.has_promised) {
            self.has_promised = true;
            journal.promise(clock::now() + PROMISE);
            look.reset(Instant::now() + PROMISE + SETTLING);
        }
    }

    /// Reports all that has been written so far, and then `last`. It asks the kernel, as tokio may not know yet.
    async fn drain(&mut self, last: Option<Event>) {
        // An entry that comes later may follow a frame that is not read now.
        let end = self.journal.as_ref().map_or(0, Journal::end);
        while self.is_open {
            self.buffer.reserve(READ_BYTES);
            let room = self.buffer.capacity() - self.buffer.len();
            if rustix::io::read(self.reader.as_ref(), spare_capacity(&mut self.buffer)) != Ok(room) {
                break;
            }
        }
        self.report(end, last).await;
    }

    /// Reports the frames that have been read, the journal up to `end`, and `last`.
    async fn report(&mut self, end: u64, last: Option<Event>) {
        let mut events = Vec::new();
        if let Err(error) = frame::take_events(&mut self.buffer, self.journal.as_mut(), &mut events) {
            tracing::error!(pid = self.pid, "killing the runner: {error}");
            process::signal(self.pid, Signal::KILL);
            self.is_open = false;
            self.buffer.clear();
        }
        if let Some(journal) = &mut self.journal {
            frame::take_entries(journal, end, &mut events);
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
