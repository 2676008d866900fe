//! One pool: the process that works one group of queues.
//!
//! The `engine` crate makes every decision. Start at `driver.rs`, which feeds it and carries out its effects:
//!
//! - `redis` carries its requests and beats, and `runners` holds its runner processes.
//! - `runs` and `notes` write its log, and [`stats`] counts for the supervisor's metrics.
//! - `chores` run beside it, on connections of their own: due jobs, cron, and adopting GitLab's stranded jobs.
//!
//! `start` gets from a [`Plan`] to the pool's `setup`, and [`control`] is the line to the supervisor. `stock` and `mold`
//! are what a pool's process does instead under `--stock-sidekiq`, or to keep a preloaded app.

mod chores;
pub mod control;
mod driver;
mod first_runner;
mod info;
mod mold;
mod notes;
mod outage;
mod plan;
mod redis;
mod runners;
mod runs;
mod setup;
mod start;
pub mod stats;
mod stock;
pub mod trial;

pub use plan::Plan;
pub use setup::choose_redis;
pub use start::main;
