//! Every Redis command and script. Nothing else in Posse knows a key's name.
//!
//! - [`Store`] is a connection that mends itself. Its methods are grouped by file: `beat`, `recovery`, `due`,
//!   `survey`, `processes`, `sieve`, `controls`, `waitlist`, `ticks`.
//! - [`Client`] enqueues.
//! - [`Holder`] takes and settles the jobs of one pool, and is the heart of the guarantees.
//! - [`Transfer`] moves one job between two [`Place`]s in one step.

mod beat;
mod client;
mod controls;
mod due;
mod error;
mod exchange;
mod gitlab_fetcher;
mod holder;
mod keys;
mod link;
mod processes;
mod recovery;
mod reply;
mod script;
mod sieve;
mod survey;
mod ticks;
mod tls;
mod transfer;
mod waitlist;

pub use beat::{Beat, Pulse, Work};
pub use client::{Client, EnqueueError, Enqueued, Prepared};
pub use controls::{Change, Controls, Pause, Target};
pub use due::Due;
pub use error::Error;
pub use exchange::{Exchange, JobId, News, Payload, Source, Take, Taken, Traded, Unlock};
pub use gitlab_fetcher::WorkingList;
pub use holder::Holder;
pub use keys::{Identity, Set};
pub use link::{Server, Store};
pub use processes::{Process, Running};
pub use recovery::{Death, Orphan};
pub use sieve::{Location, Sieve, Stored};
pub use survey::{Overview, QueueState};
pub use tls::provider as tls_provider;
pub use transfer::{DeadLimits, Locking, Moved, Origin, Place, Put, Transfer, log_dropped};
pub use waitlist::{Ticket, Waitlist};
