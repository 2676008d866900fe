//! Several real engines, with the real store and its real Lua, against simulated runners and a simulated Redis.
//!
//! Everything follows from a seed, on a virtual clock. A run has a *storm*, in which jobs arrive and faults strike, and
//! then a *calm*, in which every job must come to its end.
//!
//! | Module | Is |
//! |---|---|
//! | `scenario` | what a seed draws: settings, jobs, faults and operators' commands |
//! | `world` | the event loop |
//! | `fleet`, `pool`, `runner` | supervisors, the driver round each engine, and the app |
//! | `network`, `redis` | the way to Redis, and Redis |
//! | `faults` | what each mishap does |
//! | `ledger`, `progress` | the checks: what must never happen, and what must happen in the end |

#![cfg(test)]

mod faults;
mod fleet;
mod ledger;
mod network;
mod pool;
mod progress;
mod redis;
mod replay;
mod runner;
mod scenario;
mod seeds;
mod time;
mod work;
mod world;
