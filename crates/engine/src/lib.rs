//! Every decision of a pool: `step(now, input) → effects`.

#![allow(dead_code, unused_imports)]

mod capacity;
mod config;
mod context;
mod dispatch;
mod due;
mod effect;
mod failure;
mod fetching;
mod input;
mod jobs;
mod runners;
mod runs;
mod settle;
#[cfg(test)]
mod testing;
mod time_limits;
