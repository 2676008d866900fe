//! The jobs that wait for a thread.
//!
//! Waking a thread costs more than a very short job does. So while jobs are that short one thread works alone, and the
//! others are woken only if it stalls.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use posse_protocol::JobId;

use crate::frame::Queued;

const VERY_SHORT: Duration = Duration::from_micros(20);
const STALL: Duration = Duration::from_micros(400);

#[derive(Default)]
pub(super) struct Line {
    state: Mutex<State>,
    bell: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Queued>,
    /// A moving average of how long jobs take.
    usual: Duration,
    last_taken: Option<JobId>,
    /// When the job at the front was first seen there.
    front: Option<(JobId, Instant)>,
}

impl Line {
    pub fn add(&self, jobs: Vec<Queued>) {
        let mut state = self.lock();
        let wanted =
            if state.usual < VERY_SHORT { usize::from(state.jobs.is_empty()).min(jobs.len()) } else { jobs.len() };
        state.jobs.extend(jobs);
        drop(state);
        (0..wanted).for_each(|_| self.bell.notify_one());
    }

    /// Must be called every so often for as long as it returns true, which is while any job waits.
    pub fn wake_if_stalled(&self) -> bool {
        let mut state = self.lock();
        let Some(id) = state.jobs.front().map(|job| job.id) else { return false };
        match state.front {
            Some((seen, since)) if seen == id && since.elapsed() < STALL => {}
            Some((seen, _)) if seen == id => (0..state.jobs.len().min(64)).for_each(|_| self.bell.notify_one()),
            _ => state.front = Some((id, Instant::now())),
        }
        true
    }

    /// The next job for a thread that has just `finished` one, if it should go straight on.
    pub fn next(&self, finished: JobId, took: Duration) -> Option<Queued> {
        let mut state = self.lock();
        state.usual = (state.usual * 15 + took.min(10 * VERY_SHORT)) / 16;
        let is_spare = state.usual < VERY_SHORT && state.last_taken != Some(finished);
        if is_spare { None } else { state.take() }
    }

    /// Sleeps until there is a job. After [`next`](Self::next) has said no, that may mean until a stall.
    pub fn wait(&self) -> Queued {
        let mut state = self.lock();
        let mut is_needed = state.usual >= VERY_SHORT || state.jobs.len() == 1;
        loop {
            if is_needed && let Some(job) = state.take() {
                return job;
            }
            state = self.bell.wait(state).unwrap_or_else(PoisonError::into_inner);
            is_needed = true;
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn take(&mut self) -> Option<Queued> {
        self.jobs.pop_front().inspect(|job| self.last_taken = Some(job.id))
    }
}
