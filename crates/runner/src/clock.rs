//! The system's monotonic clock, which a pool and its runners share.

use posse_job::Timestamp;
use posse_protocol::{Moment, Now};

pub fn now() -> Moment {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    Moment(time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000)
}

/// The same with the time of day, as a state machine is given them.
pub fn both() -> Now {
    Now { moment: now(), time: Timestamp::now() }
}
