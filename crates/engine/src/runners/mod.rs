//! A pool's runners: which there should be, and how one hands over to the next.
//!
//! `plan` says when to start one, and `set` carries that out. `runner` is the life of one, which goes by its `pulse`,
//! its `weight` and its `load`.

mod backoff;
mod load;
mod overlap;
mod plan;
mod pulse;
mod runner;
mod set;
mod weight;

pub use backoff::Backoff;
pub(crate) use runner::Cause;
pub(crate) use set::{Departure, Runners};
