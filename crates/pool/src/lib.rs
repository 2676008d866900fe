//! One pool: the process that works one group of queues.
//!
//! The `engine` crate makes every decision. Start at `driver.rs`, which feeds it and carries out its effects:
//!
//! - `runners` holds its runner processes, and `notes` words what it has to say.
//! - `services` is what the driver has once the app has booted. There, `redis` carries requests and beats, `runs`
//!   writes the job log, and [`stats`] counts for the supervisor's metrics.
//! - `chores` run beside it, on connections of their own: due jobs, cron, and adopting GitLab's stranded jobs.
//!
//! `start` is the process's entry, and [`control`] its line to the supervisor. [`trial`] drives the same engine only as
//! far as the end of its boot.

mod chores;
pub mod control;
mod driver;
mod info;
mod notes;
mod plan;
mod redis;
mod runners;
mod runs;
mod services;
mod start;
pub mod stats;
pub mod trial;

pub use plan::{hostname, plans};
pub use start::main;
