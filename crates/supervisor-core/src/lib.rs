//! Every decision of the supervisor: `step(now, input) → effects`.
//!
//! There are no sockets, clock or processes here. The `supervisor` crate feeds a [`Supervisor`] and carries out its
//! [`Effect`]s, and so does the simulator.
//!
//! Each reading of the settings is a [`Generation`]. A slot wants a child of one generation, and a reload raises that,
//! slot by slot. Start at `supervisor`, which brings the parts together:
//!
//! | Module | Decides |
//! |---|---|
//! | `child` | the state of one child, and what happens at that state's deadline |
//! | `children` | nothing: it is the table of children, and the one truth about them |
//! | `replacing` | what is in a new child's way, by the steps that runners take too |
//! | `slots` | when a child that was lost is started again |
//! | `cluster` | whether the children and slots together can take jobs |
//! | `reload` | when a reload begins, each of its steps, and how it ends |
//! | `callers` | who waits for which answer |

mod callers;
mod child;
mod children;
mod cluster;
mod context;
mod effect;
mod ids;
mod input;
mod reload;
mod replacing;
mod slots;
mod supervisor;
#[cfg(test)]
mod tests;

pub use effect::{Effect, Note, Obstacle, Systemd};
pub use ids::{CallerId, ChildId, Generation};
pub use input::{Ending, Input, Request};
pub use supervisor::Supervisor;
