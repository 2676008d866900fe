//! A pool's runners: which there should be, and how one hands over to the next.
//!
//! `set` holds them all, and replaces them by the steps of [`replacement`](crate::replacement). `runner` is the life of
//! one, which goes by its `liveness`, its `memory` and its `load`. `overlap` says whether two can run at once.

mod liveness;
mod load;
mod memory;
mod overlap;
mod runner;
mod set;

pub(crate) use runner::Cause;
pub(crate) use set::{Departure, Runners};
