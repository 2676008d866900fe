//! What a pool says to Redis and to its runners, as plain data.
//!
//! The engine decides in these terms, and the `store` and `runner` crates carry them out. So neither side depends on
//! the other, and the simulator can stand between them.
//!
//! - [`Place`] and [`Source`] say where jobs go and where they came from, and [`Controls`] what operators have set.
//! - [`exchange`] is the pool's conversation with Redis about its jobs, and [`beat`] the one about itself.
//! - [`runner`] is its conversation with a runner.

pub mod beat;
mod controls;
mod error;
pub mod exchange;
pub mod hosted;
mod ids;
mod moment;
mod place;
pub mod runner;

pub use controls::{Controls, Counter, Override, Part, Pause, Subject, Target};
pub use error::StoreError;
pub use ids::{Identity, JobId, RunnerId};
pub use moment::Moment;
pub use place::{DeadLimits, End, Lane, Locking, Moved, Place, Put, Set, Source, Waitlist};
