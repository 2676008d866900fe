//! The kinds of key that a job can be in, and the takes that move it to a pool.

use bytes::Bytes;
use posse_protocol::Moment;

/// The kinds of key that a job can be in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spot {
    Queue,
    Lane,
    /// With a pool.
    Held,
    Schedule,
    Retry,
    Dead,
}

/// Orders jobs by when pools took them from Redis. The first number is the simulator's step. The second is the id that
/// the pool gave the job, which orders the jobs of one step.
pub type Serial = (u64, u64);

/// One pool's hold on a job.
#[derive(Clone, Debug)]
pub struct Take {
    pub at: Moment,
    pub serial: Serial,
    /// The key of the pool's hash.
    pub by: Bytes,
    /// The key that the job came from.
    pub source: Bytes,
}

impl Spot {
    pub fn of(key: &[u8]) -> Option<Self> {
        let prefixes: [(&[u8], Self); 6] = [
            (b"queue:", Self::Queue),
            (b"posse:2:lane:", Self::Lane),
            (b"posse:1:held:", Self::Held),
            (b"schedule", Self::Schedule),
            (b"retry", Self::Retry),
            (b"dead", Self::Dead),
        ];
        prefixes.into_iter().find(|(prefix, _)| key.starts_with(prefix)).map(|(_, spot)| spot)
    }
}
