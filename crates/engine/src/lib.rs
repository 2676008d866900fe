//! Every decision of a pool: `step(now, input) → effects`.
//!
//! There are no sockets, clock, processes or global randomness here. The `pool` crate feeds an [`Engine`] and carries
//! out its [`Effect`]s, and so does the simulator.
//!
//! `engine` takes a pool through its phases: [`boot`], and then `working`, which is fetch → run → settle. Each concern
//! has its own type, rules and tests:
//!
//! | Module | Decides |
//! |---|---|
//! | `jobs` | nothing: it is the table of held jobs, and the one truth about them |
//! | `capacity` | how much room there is, and how many threads to use |
//! | `fetching` | which queues, waitlists and lanes to ask, and which jobs go to them |
//! | `sorting` | when a job whose key is hard to read goes on |
//! | `throttling` | what follows when sidekiq-throttled lets a job start, or does not |
//! | `due` | how due jobs pass through the app's client middleware |
//! | `dispatch` | which job starts where |
//! | `patience` | which jobs have waited too long, and go back |
//! | `runs`, `failure`, `settle` | what each ending means, and where the job goes |
//! | `time_limits` | when a job is overdue, and when it is stuck |
//! | `cancelling` | when to ask Redis for cancellations, and what one does to a held job |
//! | `runners` | which runners there should be |
//! | [`replacement`] | the next step when one process replaces another |
//! | `exchanges` | what Redis has heard, and what it must hear again |
//! | `outage` | when Redis has gone, and when it is back |
//! | `lease` | when to beat, and when to recover other pools |
//! | `stopping` | how far a stop has come |
//! | [`cron`] | which ticks of a recurring job to enqueue |

mod backoff;
pub mod boot;
mod cancelling;
mod capacity;
mod config;
mod context;
pub mod cron;
mod dispatch;
mod due;
mod effect;
mod engine;
mod exchanges;
mod failure;
mod fetching;
mod input;
mod jobs;
mod lease;
mod outage;
mod patience;
pub mod replacement;
mod reporting;
mod runners;
mod runs;
mod settle;
mod sorting;
mod stopping;
#[cfg(test)]
mod testing;
mod throttling;
mod time_limits;
mod working;

pub use backoff::Backoff;
pub use config::Config;
pub use effect::{Dropping, Effect, Exit, Note, Reason, Run};
pub use engine::Engine;
pub use exchanges::retry_wait;
pub use input::{Input, Sample, SpareMemory};
