//! The jobs that a pool holds.

mod held;
mod table;

pub(crate) use held::{Held, Overdue, Settlement, Stage};
pub(crate) use table::Jobs;
