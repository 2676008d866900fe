//! A buffer with a thread that empties it, so that a slow reader of the log stalls nothing but fetching.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use posse_config::Level;

use crate::line::Line;

/// A pool stops fetching while this much waits to be written.
const CONGESTED: usize = 4 << 20;
/// Running jobs cannot be stopped from printing, so past this their lines are counted and dropped.
const FULL: usize = 32 << 20;

#[derive(Clone)]
pub struct Output(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    /// The size of the batch that is being written.
    writing: usize,
    dropped: u64,
    is_idle: bool,
}

impl Output {
    /// `write` is given whole lines, and may block.
    pub fn start(mut write: impl FnMut(&[u8]) + Send + 'static) -> Self {
        let output = Self(Arc::default());
        let shared = output.clone();
        thread::spawn(move || {
            let mut batch = Vec::new();
            loop {
                shared.next_batch(&mut batch);
                write(&batch);
                // A pause gathers lines into batches, and spares their writers the cost of waking this thread.
                if batch.len() < 256 << 10 {
                    thread::sleep(Duration::from_millis(2));
                }
                batch.clear();
                batch.shrink_to(1 << 20);
            }
        });
        output
    }

    fn next_batch(&self, batch: &mut Vec<u8>) {
        let mut state = self.lock();
        state.writing = 0;
        while state.lines.is_empty() && state.dropped == 0 {
            state.is_idle = true;
            self.0.changed.notify_all();
            state = self.0.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        mem::swap(batch, &mut state.lines);
        if let dropped @ 1.. = mem::take(&mut state.dropped) {
            batch.extend(loss_notice(Level::Warn, dropped, "were dropped, because the log is read too slowly"));
        }
        state.writing = batch.len();
    }

    /// Adds a line that must not be lost. There is a bounded number of those once fetching has stopped.
    pub(crate) fn line(&self, level: Level, fill: impl FnOnce(&mut Line<'_>)) {
        let mut state = self.lock();
        let mut line = Line::begin(&mut state.lines, level);
        fill(&mut line);
        line.end();
        if mem::take(&mut state.is_idle) {
            self.0.changed.notify_all();
        }
    }

    /// Adds a line, unless the buffer is full.
    pub(crate) fn line_if_room(&self, level: Level, fill: impl FnOnce(&mut Line<'_>)) {
        let mut state = self.lock();
        if state.lines.len() + state.writing >= FULL {
            state.dropped += 1;
        } else {
            drop(state);
            self.line(level, fill);
        }
    }

    pub fn is_congested(&self) -> bool {
        let state = self.lock();
        state.lines.len() + state.writing >= CONGESTED
    }

    /// Waits until everything has been written, but no longer than `limit`.
    pub fn flush(&self, limit: Duration) {
        drop(self.0.changed.wait_timeout_while(self.lock(), limit, |state| !state.is_idle));
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A line that says what became of this many others.
pub fn loss_notice(level: Level, count: u64, fate: &str) -> Vec<u8> {
    let (mut notice, message) = (Vec::new(), format!("{count} lines {fate}"));
    let mut line = Line::begin(&mut notice, level);
    line.text("message", &message).number("count", count).number("pid", u64::from(std::process::id())).end();
    notice
}
