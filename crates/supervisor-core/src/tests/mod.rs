//! A whole supervisor, with children that say only what the test says.

mod health;
mod reloading;
mod rig;
mod starting;
mod stopping;
