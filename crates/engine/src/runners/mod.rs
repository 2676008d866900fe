//! A pool's runners: which there should be, and how one hands over to the next.
//!
//! `plan` says when to start one, and `set` carries that out. `runner` is the life of one, which goes by its
//! `liveness`, its `memory` and its `load`.

mod backoff;
mod liveness;
mod load;
mod memory;
mod overlap;
mod plan;
mod runner;
mod set;

pub use backoff::Backoff;
pub(crate) use runner::Cause;
pub(crate) use set::{Departure, Runners};
