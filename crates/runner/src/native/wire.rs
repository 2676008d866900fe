//! What the native runner says to its pool, on the socket or in the journal.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;

use posse_protocol::runner::Event;
use posse_protocol::{JobId, Moment};

use crate::clock;
use crate::frame;
use crate::journal::{Done, Entry, Journal};

pub(super) struct Wire {
    socket: UnixStream,
    journal: Option<Journal>,
    /// The journal's position when the socket was last used.
    marked: u64,
}

impl Wire {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, journal: None, marked: 0 }
    }

    pub fn open_journal(&mut self, path: &Path) {
        self.journal = Journal::open(path).ok();
    }

    pub fn say(&mut self, event: &Event) {
        self.send(|out| frame::put_json(out, event));
    }

    pub fn done(&mut self, done: Done) {
        self.send(|out| frame::put_done(out, done));
    }

    /// Says that a job starts, and with that how the thread's last one ended. Gives a moment after it was said.
    pub fn started(&mut self, started: JobId, done: Option<Done>) -> Moment {
        if let Some(journal) = &mut self.journal
            && journal.write(Entry { done, started, thread: 0 })
        {
            std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
            let promised = journal.promised();
            let now = clock::now();
            if now < promised {
                return now;
            }
            self.send(|_| {});
        } else {
            self.send(|out| {
                done.into_iter().for_each(|done| frame::put_done(out, done));
                frame::put_started(out, started);
            });
        }
        clock::now()
    }

    fn send(&mut self, put: impl FnOnce(&mut Vec<u8>)) {
        let mut frames = Vec::new();
        if let Some(position) = self.journal.as_ref().map(Journal::position).filter(|at| *at > self.marked) {
            frame::put_mark(&mut frames, position);
            self.marked = position;
        }
        put(&mut frames);
        if self.socket.write_all(&frames).is_err() {
            std::process::exit(1);
        }
    }
}
