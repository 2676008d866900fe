//! Every decision of a pool: `step(now, input) → effects`.

#![allow(dead_code, unused_imports)]

mod config;
mod context;
mod effect;
mod failure;
mod input;
mod jobs;
mod runners;
mod settle;
#[cfg(test)]
mod testing;
mod time_limits;
