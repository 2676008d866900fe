//! One pool: the process that works one group of queues.
//!
//! Start at `pool/mod.rs`, which is fetch → run → settle. One task owns all of its state. Around it:
//!
//! - `start` loads the app and learns the pool's [`Shape`](shape::Shape); [`control`] is the line to the supervisor.
//! - `courier` carries the pool's exchanges with Redis, and `queues`, `gates`, `pace` and `standby` decide what
//!   to ask for.
//! - `crew` keeps the runners alive.
//! - [`chores`] run beside the loop, on connections of their own: the heartbeat, due jobs, cron, recovery.
//! - [`log`] writes JSON lines, and [`stats`] counts them for the supervisor's metrics.
//! - `stock` and `mold` are what a pool's process does instead under `--stock-sidekiq`, or to keep a preloaded app.

pub mod chores;
pub mod control;
mod courier;
mod crew;
mod event;
mod gates;
pub mod log;
mod mold;
mod outage;
mod pace;
mod pool;
mod queues;
mod shape;
mod standby;
mod start;
pub mod stats;
mod stock;

pub use start::main;
