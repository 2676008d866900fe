//! What the world keeps about each of its parts. The code that acts on them is in `world`.

mod daemon;
mod host;
mod network;
mod pool;
mod promises;

pub use self::daemon::{Daemon, DaemonId};
pub use self::host::Host;
pub use self::network::{Answer, Caller, Network, SimulatedLink, Wire};
pub use self::pool::{Pool, Record};
pub use self::promises::Promises;
