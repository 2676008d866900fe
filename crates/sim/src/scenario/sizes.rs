//! How large the app and its jobs are.

pub const MIB: u64 = 1 << 20;
pub const APP_MIB: u64 = 100;
/// The memory of a newly forked runner that is not shared with its mold.
pub const FORK_MIB: u64 = 10;
/// The sizes of large payloads, one on each side of the smaller limit on a job's size.
pub const LARGE: [usize; 2] = [70_000, 150_000];
