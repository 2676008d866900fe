//! A thread's CPU time. Reading that is a system call, which a run of very short jobs is spared.

use std::time::Duration;

use posse_protocol::Moment;
use rustix::time::{ClockId, clock_gettime};

/// A job that is shorter than this is taken to have computed all the while.
const VERY_SHORT: Duration = Duration::from_micros(100);
/// The same goes for a busy thread, for this long after a reading.
const FRESH: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct CpuClock {
    reading: Duration,
    read_at: Option<Moment>,
    began: Duration,
}

impl CpuClock {
    pub fn sleep(&mut self) {
        self.read_at = None;
    }

    pub fn begin(&mut self, now: Moment) {
        self.began = match self.read_at {
            Some(at) if now - at < FRESH => self.reading + (now - at),
            _ => self.read(now),
        };
    }

    /// The CPU time of the job that has just ended.
    pub fn end(&mut self, now: Moment, took: Duration) -> Duration {
        if took < VERY_SHORT { took } else { self.read(now).saturating_sub(self.began) }
    }

    fn read(&mut self, now: Moment) -> Duration {
        self.reading = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        self.read_at = Some(now);
        self.reading
    }
}
