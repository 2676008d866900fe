//! Real supervisors and engines, with the real store and its real Lua, against simulated runners and a simulated Redis.
//!
//! Everything follows from a seed, on a virtual clock. A run has a *storm*, in which jobs arrive and faults strike, and
//! then a *calm*, in which every job must come to its end.
//!
//! | Module | Is |
//! |---|---|
//! | `scenario` | what a seed draws: settings, jobs, faults and operators' commands |
//! | `hosting` | what it draws about the daemons: molds, deploys, signals and requests |
//! | `world` | the event loop, and all that acts in it |
//! | `state` | what the world keeps about each host, daemon, pool and connection |
//! | `runner`, `stage`, `work` | the app, the stages of its life, and what its jobs do |
//! | `redis`, `replay` | Redis, and the test that holds it to a real one |
//! | `ledger`, `batches` | what has become of each job, and what must never happen |
//! | `scripts` | what runs the Lua's own tests |
//! | `fairness` | the test of how busy keys share threads |

#![cfg(test)]

mod batches;
mod fairness;
mod hosting;
mod ledger;
mod redis;
mod replay;
mod runner;
mod scenario;
mod scripts;
mod seeds;
mod stage;
mod state;
mod time;
mod work;
mod world;

/// Lua allocates for every table and string, and this allocator makes a run a seventh quicker than glibc's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
