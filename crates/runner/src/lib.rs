//! The seam between a pool and whatever runs its jobs.
//!
//! A runner is a process in a session of its own. It takes orders and gives events over a socket, and knows
//! nothing of queues or retries. Whatever a job does to that process, the pool and its heartbeat go on.
//!
//! - [`posse_protocol::runner`] is what the two say, and `frame` how it is put on the socket. The `journal` is
//!   a quicker way to say that a job starts.
//! - [`Launcher`] starts runners, and [`Runner`] is the pool's handle on one.
//! - [`process`] starts, measures and kills processes. The [`janitor`] kills the runners of a pool that has died, and
//!   [`session`] finds them if the janitor has died too.
//! - [`cgroup`] says how much memory there is for another.
//! - `ruby` embeds the files in `ruby/`, which host an application; `fork` gets a runner from a preloaded one.
//! - [`native`] is the runner for Rust workers and commands.

pub mod cgroup;
mod claims;
pub mod clock;
mod driver;
mod fork;
mod frame;
pub mod janitor;
mod journal;
mod launcher;
mod listener;
pub mod native;
pub mod process;
mod ruby;
pub mod session;

pub use driver::Runner;
pub use launcher::Launcher;
pub use listener::Report;
