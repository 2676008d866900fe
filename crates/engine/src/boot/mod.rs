//! What a pool's process does before it works, or in place of working.
//!
//! - `stages` takes a pool from the launch of its first runner to a [`Setup`].
//! - `mold` keeps a preloaded app, and `stock` a plain Sidekiq. Neither fetches a job.
//! - `first_runner` is how all three wait for an app to load.

mod first_runner;
mod mold;
mod setup;
mod stages;
mod stock;
#[cfg(test)]
mod tests;

pub use first_runner::{FirstRunner, TOO_SLOW, refusal};
pub(crate) use mold::MoldKeeper;
pub use setup::{Setup, choose_redis};
pub(crate) use stages::Boot;
pub(crate) use stock::StockKeeper;
