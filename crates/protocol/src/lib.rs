//! What a pool says to Redis, to its runners and to its supervisor, as plain data.
//!
//! The engine decides in these terms, and the `store` and `runner` crates carry them out. So neither side depends on
//! the other, and the simulator can stand between them.
//!
//! - [`Place`] and [`Source`] say where jobs go and where they came from, and [`Controls`] what operators have set.
//! - [`exchange`] is the pool's conversation with Redis about its jobs, and [`beat`] the one about itself.
//! - [`condition`] is what a supervisor says there about its daemon.
//! - [`runner`] is its conversation with a runner, and [`pool`] the one with its supervisor, which begins with a [`plan`].

pub mod beat;
pub mod condition;
mod controls;
mod error;
pub mod exchange;
pub mod hosted;
mod ids;
mod moment;
mod place;
pub mod plan;
pub mod pool;
pub mod runner;

pub use controls::{Controls, Counter, Override, Part, Pause, Subject, Target};
pub use error::StoreError;
pub use ids::{Identity, JobId, RunnerId};
pub use moment::{Moment, Now};
pub use place::{DeadLimits, End, Lane, Locking, Moved, Place, Put, Set, Source, Waitlist};
