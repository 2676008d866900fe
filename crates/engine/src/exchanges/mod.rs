//! What Redis has heard, and what it must hear again.
//!
//! `session` says which request is next and keeps the numbers. `outcomes` fills an exchange from the table of jobs, and
//! brings that table up to date with the answer.

pub(crate) mod accounts;
pub(crate) mod outcomes;
mod session;

pub use session::retry_wait;
pub(crate) use session::{Next, Session};
